package openpgp

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"slices"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/armor"

	"pgpfs/openpgp/internal/layout"
	"pgpfs/openpgp/internal/seipd"
)

func storedRefused(t *testing.T, u *storedUser, message []byte, format string, args ...any) {
	t.Helper()
	if r, err := storedOpen(message, Options{Keyring: u, AllowUnsigned: true}); err == nil {
		storedMust(t, r.Close())
		t.Errorf("opened "+format, args...)
	}
}

func TestStoredEveryFlipIsRefused(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		t.Parallel()
		message := u.store(t, []byte("some content"), Label{}, 0)
		header := len(storedHeader(t, message).Raw) + 10
		for at := range message {
			for bit := range 8 {
				if at < header || bit == at%8 {
					message[at] ^= 1 << bit
					storedRefused(t, u, message, "with bit %d of byte %d flipped", bit, at)
					message[at] ^= 1 << bit
				}
			}
		}
		for n := 0; n < len(message); n += 3 {
			storedRefused(t, u, message[:n], "the first %d bytes", n)
		}
		for _, extra := range []string{"\x00", "\xCA\x03PGP", string(message)} {
			storedRefused(t, u, append(slices.Clip(message), extra...), "with %d bytes appended", len(extra))
		}
	})
}

func TestStoredFlipInOneSegmentIsRefusedAtOpen(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		message := u.store(t, storedContent(100_000), Label{Attrs: []byte("a")}, 0)
		body := len(storedHeader(t, message).Raw)
		// The steps hit every length of the encrypted packet, and bytes between.
		for _, step := range []int{layout.Chunk + 1, 1777} {
			for at := body + 1; at < len(message); at += step {
				message[at] ^= 4
				storedRefused(t, u, message, "with byte %d flipped", at)
				message[at] ^= 4
			}
		}
	})
}

// Where a flip in a long message does not stop Open, it costs its segments and Check sees it.
func TestStoredFlipInLongMessage(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		t.Parallel()
		content := storedContent(storedMiB + 10_000)
		message := u.store(t, content, Label{}, 0)
		h := storedHeader(t, message)
		body, end := len(h.Raw), len(message)
		places := []int{body + 1 + 9*(layout.Chunk+1), end / 2, end - 8000}
		for at := body; at < body+140; at += 3 {
			places = append(places, at)
		}
		for at := end - 1; at > end-h.SignatureLen()-60; at -= 7 {
			places = append(places, at)
		}
		opened := 0
		for _, at := range places {
			message[at] ^= 1
			if r, err := storedOpen(message, Options{Keyring: u}); err == nil {
				opened++
				if got, _ := storedReadAll(r); !bytes.HasPrefix(content, got) {
					t.Errorf("wrong content with byte %d flipped", at)
				}
				if err := r.Check(t.Context()); !errors.Is(err, ErrCorrupt) {
					t.Errorf("Check with byte %d flipped = %v", at, err)
				}
				storedMust(t, r.Close())
			}
			message[at] ^= 1
		}
		if opened < 3 {
			t.Errorf("only %d flips left the message open", opened)
		}
	})
}

// Like the MDC, the tags of a long message are left to Check.
func TestStoredDamagedTagLosesNothing(t *testing.T) {
	u, content := storedV6(), storedContent(storedMiB+10_000)
	message := u.store(t, content, Label{}, 0)
	h := storedHeader(t, message)
	tag, _ := h.Outer().Span(layout.V2HeaderLen+10*(layout.Chunk+layout.TagLen)-1, 1)
	message[len(h.Raw)+int(tag)] ^= 1
	r := u.open(t, message)
	storedReads(t, r, content)
	if err := r.Check(t.Context()); !errors.Is(err, ErrCorrupt) {
		t.Errorf("Check = %v", err)
	}
}

func TestStoredCheckSeesLaterChanges(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		message := u.store(t, []byte("some content"), Label{}, 1)
		r := u.open(t, message)
		for at := range message {
			message[at] ^= 1
			if err := r.Check(t.Context()); !errors.Is(err, ErrCorrupt) {
				t.Errorf("Check with byte %d flipped = %v", at, err)
			}
			message[at] ^= 1
		}
		storedMust(t, r.Check(t.Context()))
	})
}

func TestStoredHintMustMatchLabel(t *testing.T) {
	u := storedV4()
	message := u.store(t, storedContent(9000), Label{Kind: Secret}, 0)
	h := storedHeader(t, message)
	for _, hint := range []layout.Hint{
		{}, {Kind: uint8(Symlink)}, {Kind: h.Kind, HasAttrs: true}, {Kind: h.Kind, V6: true},
		{Kind: h.Kind, SHA512: true}, {Kind: h.Kind, Class: 1}, {Kind: 15},
	} {
		changed := append(encodeHeader(hint, h.Wrapped), message[len(h.Raw):]...)
		if _, err := storedOpen(changed, Options{Keyring: u}); !errors.Is(err, ErrCorrupt) {
			t.Errorf("Open with hint %+v = %v", hint, err)
		}
	}
	storedRefused(t, u, message[len(h.AppendMarkers(nil)):], "a secret as a plain file, by stripping its markers")
}

func TestStoredPlainFileSurvivesArmor(t *testing.T) {
	u := storedV4()
	var armored bytes.Buffer
	w, err := armor.Encode(&armored, "PGP MESSAGE", nil)
	storedMust(t, err)
	_, err = w.Write(u.store(t, []byte("some content"), Label{}, 0))
	storedMust(t, err)
	storedMust(t, w.Close())
	storedReads(t, u.open(t, armored.Bytes()), []byte("some content"))
}

// storedInner returns the inner stream of r, and a function that encrypts
// another under the same session key with a valid MDC or valid tags, as a
// former member could.
func storedInner(t testing.TB, r *Reader) ([]byte, func([]byte) []byte) {
	m := r.stored
	inner := make([]byte, m.header.InnerLen())
	storedMust(t, m.opener.ReadInner(inner, 0))
	return inner, func(inner []byte) []byte {
		sealer, start, err := seipd.NewSealer(m.key, m.header.SEIPDv2)
		if err != nil {
			panic(err) // t may be a fuzz test's, which its target must not use
		}
		framer := layout.NewFramer(layout.TagSEIPD, start)
		return framer.Append(bytes.Clone(m.header.Raw), sealer.Append(nil, inner, true), true)
	}
}

func TestStoredSessionKeyDoesNotAllowForgery(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		t.Parallel()
		inner, reseal := storedInner(t, u.open(t, u.store(t, []byte("some content"), Label{}, 0)))
		storedReads(t, u.open(t, reseal(inner)), []byte("some content"))
		for at := range inner {
			inner[at] ^= 0x10
			if r, err := storedOpen(reseal(inner), Options{Keyring: u}); err == nil {
				t.Errorf("opened with inner byte %d changed", at)
				storedMust(t, r.Close())
			}
			inner[at] ^= 0x10
		}

		inner, reseal = storedInner(t, u.open(t, u.store(t, nil, Label{Attrs: []byte("user.x=1")}, 0)))
		storedRefused(t, u, reseal(bytes.Replace(inner, []byte("x=1"), []byte("x=2"), 1)), "with other attributes")

		content := storedContent(3 * storedMiB)
		inner, reseal = storedInner(t, u.open(t, u.store(t, content, Label{}, 0)))
		inner[3*storedMiB/2] ^= 1
		r, p := u.open(t, reseal(inner)), make([]byte, 100)
		for segment, want := range []error{nil, ErrCorrupt, nil} {
			if _, err := r.ReadAt(p, int64(segment)*storedMiB); !errors.Is(err, want) {
				t.Errorf("read in segment %d = %v, want %v", segment, err, want)
			}
		}
		if err := r.Check(t.Context()); !errors.Is(err, ErrCorrupt) {
			t.Errorf("Check = %v", err)
		}
	})
}

func TestStoredChangeUnderOpenReader(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content := storedContent(2 * storedMiB)
		message := u.store(t, content, Label{}, 0)
		r := u.open(t, message)
		storedReads(t, r, content)
		message[storedMiB/2] ^= 1
		refused := 0
		for off := storedMiB/2 - 64<<10; off < storedMiB/2+64<<10; off += 4096 {
			p := make([]byte, 4096)
			switch n, err := r.ReadAt(p, int64(off)); {
			case errors.Is(err, ErrCorrupt) && n == 0 && bytes.Equal(p, make([]byte, 4096)):
				refused++
			case err != nil || !bytes.Equal(p, content[off:off+4096]):
				t.Fatalf("wrong bytes at %d (%v)", off, err)
			}
		}
		if refused == 0 {
			t.Fatal("the change went unnoticed")
		}
		message[storedMiB/2] ^= 1
		storedReads(t, r, content)
	})
}

func TestStoredSalvage(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content := storedContent(3*storedMiB + 50_000)
		whole := u.store(t, content, Label{}, 0)
		body := len(storedHeader(t, whole).Raw)
		for name, c := range map[string]struct {
			flips []int
			lost  []Range
		}{
			"nothing":  {},
			"the end":  {flips: []int{len(whole) - 1}},
			"a length": {flips: []int{body + 1 + 9*(layout.Chunk+1)}},
			"the head": {[]int{body + 141}, []Range{{0, storedMiB}}},
			"segments": {[]int{storedMiB / 2, 5 * storedMiB / 2, len(whole) - 20_000}, []Range{{0, storedMiB}, {2 * storedMiB, storedMiB + 50_000}}},
		} {
			message, got, want := bytes.Clone(whole), make([]byte, len(content)), bytes.Clone(content)
			for _, at := range c.flips {
				message[at] ^= 1
			}
			size, lost, err := Salvage(t.Context(), bytes.NewReader(message), int64(len(message)), Options{Keyring: u},
				func(off int64, p []byte) error { copy(got[off:], p); return nil })
			for _, r := range c.lost {
				clear(want[r.Offset:][:r.Length])
			}
			if err != nil || size != int64(len(content)) || !reflect.DeepEqual(lost, c.lost) || !bytes.Equal(got, want) {
				t.Errorf("Salvage with %s damaged = %d, %v, %v", name, size, lost, err)
			}
		}
		refuse := func(int64, []byte) error { return io.ErrClosedPipe }
		for _, c := range []struct {
			size int
			ring Keyring
			want error
		}{
			{len(whole) - 5000, u, ErrCorrupt},
			{len(whole), storedRefuser{u, ErrUnknownSigner}, ErrUnknownSigner},
			{len(whole), u, io.ErrClosedPipe},
		} {
			if _, _, err := Salvage(t.Context(), bytes.NewReader(whole[:c.size]), int64(c.size), Options{Keyring: c.ring}, refuse); !errors.Is(err, c.want) {
				t.Errorf("Salvage = %v, want %v", err, c.want)
			}
		}
	})
}
