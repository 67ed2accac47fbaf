package openpgp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/internal/packets"
)

func TestForeignWrittenByGoCrypto(t *testing.T) {
	plain := bytes.Repeat([]byte("a line\r\n"), 40_000) // more than fits in memory
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignRSA(), foreignV6()} {
		var message bytes.Buffer
		w, err := gocrypto.EncryptText(&message, []*gocrypto.Entity{e}, e, nil, &packet.Config{AEADConfig: &packet.AEADConfig{}})
		foreignMust(t, err)
		_, err = w.Write(plain)
		foreignMust(t, errors.Join(err, w.Close()))

		got, signer, err := foreignRead(t.Context(), message.Bytes(), foreignOptions(foreignOther(), e))
		if err != nil || !bytes.Equal(got, plain) || signer != e.PrimaryKey {
			t.Errorf("algorithm %d: got %d bytes, signer %v, %v", e.PrimaryKey.PubKeyAlgo, len(got), signer, err)
		}
		o := foreignOptions(e)
		o.Scratch = func() (*os.File, error) { return nil, errors.New("no scratch") }
		if n, err := Measure(t.Context(), bytes.NewReader(message.Bytes()), int64(message.Len()), o); err != nil || n != int64(len(plain)) {
			t.Errorf("Measure: got %d, %v", n, err)
		}
	}
}

func TestForeignOuterPackets(t *testing.T) {
	a := foreignV4()
	ours, data := foreignWrap(t, a, packet.CipherAES256, foreignKey, false), foreignData(t, foreignLiteral("hi"))
	othersHidden := foreignWrap(t, foreignOther(), packet.CipherAES256, foreignKey, true)
	password := func(body ...byte) []byte { return packets.Frame(packets.PasswordSession, body) }
	argon2 := func(memoryExp byte) []byte {
		return password(slices.Concat([]byte{4, 9, 4}, make([]byte, 16), []byte{1, 4, memoryExp})...)
	}
	kyber := packets.Frame(packets.PublicKeySession, []byte("\x03an ID 64\x08fields"))
	futureAlgorithm := packets.Frame(packets.PublicKeySession, []byte("\x03KKKKKKKK\x63"))
	unknown := slices.Concat(packets.Frame(packets.PublicKeySession, []byte{23, 1}), futureAlgorithm, password(23), password(4, 9, 99), password(4, 13, 0, 8))
	padding := packets.Frame(packets.Padding, make([]byte, 5))
	aead := func(tag packets.Tag, header ...byte) []byte {
		return packets.Frame(tag, append(header, make([]byte, 80)...))
	}

	for name, c := range map[string]struct {
		parts [][]byte
		want  error
		text  string
	}{
		"unknown session keys":    {parts: [][]byte{unknown, argon2(31), ours, unknown, data}},
		"markers and padding":     {parts: [][]byte{packets.Frame(packets.Marker, []byte("PGP")), ours, padding, data, padding}},
		"hidden among others":     {parts: [][]byte{bytes.Repeat(othersHidden, 20), foreignWrap(t, a, packet.CipherAES256, foreignKey, true), data}},
		"a wrong key comes first": {parts: [][]byte{foreignWrap(t, a, packet.CipherAES256, make([]byte, 32), false), ours, data}},

		"for someone else":      {[][]byte{foreignWrap(t, foreignOther(), packet.CipherAES256, foreignKey, false), data}, ErrNoKey, ""},
		"wrong password":        {[][]byte{password(4, 9, 0, 8), data}, ErrNoKey, "password is wrong"},
		"no integrity":          {[][]byte{ours, packets.Frame(packets.Unprotected, make([]byte, 40))}, ErrUnsupported, "no integrity protection"},
		"not encrypted":         {[][]byte{foreignLiteral("hi")}, ErrUnsupported, "not encrypted"},
		"plaintext slipped in":  {[][]byte{ours, foreignLiteral("hi"), data}, ErrCorrupt, ""},
		"plaintext appended":    {[][]byte{ours, data, foreignLiteral("hi")}, ErrCorrupt, "follows"},
		"two messages":          {[][]byte{ours, data, ours, data}, ErrCorrupt, "follows"},
		"no data":               {[][]byte{ours}, ErrCorrupt, ""},
		"empty":                 {nil, ErrCorrupt, ""},
		"mismatched versions":   {[][]byte{ours, aead(packets.Protected, 2, 9, 2, 0)}, ErrCorrupt, "no session key"},
		"a future algorithm":    {[][]byte{futureAlgorithm, data}, ErrUnsupported, "algorithm 99"},
		"a future data version": {[][]byte{ours, aead(packets.Protected, 3)}, ErrUnsupported, "version 3"},

		"SM4 for a key":        {[][]byte{foreignWrap(t, a, 105, foreignKey[:16], false), data}, ErrUnsupported, "SM4"},
		"SM4 for a hidden key": {[][]byte{foreignWrap(t, foreignRSA(), 105, foreignKey[:16], true), data}, ErrUnsupported, "SM4"},
		"SM4 for a password":   {[][]byte{othersHidden, password(4, 105, 0, 8), data}, ErrUnsupported, "SM4"},
		"SM4 in version 2":     {[][]byte{aead(packets.Protected, 2, 105, 2, 0)}, ErrUnsupported, "SM4"},
		"SM4 in packet 20":     {[][]byte{ours, aead(packets.LibreAEAD, 1, 105, 2, 0)}, ErrUnsupported, "SM4"},
		"Kyber":                {[][]byte{kyber, data}, ErrUnsupported, "Kyber"},
		"Kyber among others":   {[][]byte{othersHidden, kyber, data}, ErrNoKey, "Kyber"},

		"too many packets":   {[][]byte{bytes.Repeat(padding, packets.MaxPackets), ours, data}, ErrLimit, "packets"},
		"too many trials":    {[][]byte{bytes.Repeat(othersHidden, maxKeyTrials), data}, ErrLimit, "trial decryptions"},
		"too many passwords": {[][]byte{bytes.Repeat(password(4, 9, 0, 8), maxPasswords+1), data}, ErrLimit, "passwords"},
		"Argon2 over 2 GiB":  {[][]byte{argon2(22), data}, ErrLimit, "4 GiB"},
		"Argon2 when frugal": {[][]byte{argon2(17), data}, ErrLimit, "64 MiB"},
	} {
		ring := &foreignRing{entities: []*gocrypto.Entity{a, foreignRSA()}, passwords: [][]byte{[]byte("guess")}}
		o := Options{Keyring: ring, AllowUnsigned: true, Frugal: strings.Contains(name, "frugal")}
		got, _, err := foreignRead(t.Context(), slices.Concat(c.parts...), o)
		if !errors.Is(err, c.want) || !strings.Contains(fmt.Sprint(err), c.text) || err == nil && string(got) != "hi" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestForeignSignaturePolicy(t *testing.T) {
	a := foreignV4()
	good, bad := foreignSignature(t, a, "hi"), foreignSignature(t, a, "ho")
	stranger := foreignSignature(t, foreignOther(), "hi")
	ancient := packets.Frame(packets.Signature, []byte{3, 5, 0})
	errRemoved := errors.New("a former member")
	for name, c := range map[string]struct {
		signatures      [][]byte
		refusal         error
		strict, lenient error
	}{
		"good":             {[][]byte{good}, nil, nil, nil},
		"good among many":  {[][]byte{ancient, bad, stranger, good}, errRemoved, nil, nil},
		"none":             {nil, nil, ErrUnsigned, nil},
		"unknown signer":   {[][]byte{stranger}, nil, ErrUnknownSigner, nil},
		"version 3":        {[][]byte{ancient}, nil, ErrUnsigned, nil},
		"false":            {[][]byte{bad}, nil, ErrCorrupt, ErrCorrupt},
		"false among many": {[][]byte{stranger, bad, ancient}, nil, ErrCorrupt, ErrCorrupt},
		"refused signer":   {[][]byte{ancient, stranger}, errRemoved, errRemoved, errRemoved},
	} {
		message := slices.Concat(foreignWrap(t, a, packet.CipherAES256, foreignKey, false), foreignData(t, append(c.signatures, foreignLiteral("hi"))...))
		for allow, want := range map[bool]error{false: c.strict, true: c.lenient} {
			o := Options{Keyring: &foreignRing{entities: []*gocrypto.Entity{a}, refusal: c.refusal}, AllowUnsigned: allow}
			if _, signer, err := foreignRead(t.Context(), message, o); !errors.Is(err, want) || (signer != nil) != (c.strict == nil) {
				t.Errorf("%s, AllowUnsigned %v: got signer %v, %v", name, allow, signer != nil, err)
			}
		}
	}
}

// watchedSource is storage that counts what is read from it, and may fail.
type watchedSource struct {
	data   []byte
	read   int
	onRead func(off int64) error
}

func (s *watchedSource) ReadAt(p []byte, off int64) (int, error) {
	if s.read += len(p); s.onRead != nil {
		if err := s.onRead(off); err != nil {
			return 0, err
		}
	}
	return bytes.NewReader(s.data).ReadAt(p, off)
}

// Whoever can change a file and watch it being read must learn nothing from
// where the change was: not from the error, the reads or a scratch file.
func TestForeignFailureIsNoOracle(t *testing.T) {
	e := foreignRSA()
	data := foreignData(t, foreignLiteral(strings.Repeat("x", 600<<10)))
	for _, hidden := range []bool{false, true} {
		wrapped := foreignWrap(t, e, packet.CipherAES256, foreignKey, hidden)
		const prefix = 3 // the data packet's tag, length and version
		seen := map[string][]int{}
		for _, at := range []int{-100, prefix, prefix + 16, prefix + 18, prefix + 19, prefix + 25, 1000, len(data) - 22, len(data) - 1} {
			src := &watchedSource{data: slices.Concat(wrapped, data)}
			src.data[len(wrapped)+at] ^= 0x44
			o := foreignOptions(e)
			o.AllowUnsigned = true
			o.Scratch = func() (*os.File, error) { return nil, errors.New("asked for scratch") }
			_, _, _, err := openForeign(t.Context(), src, int64(len(src.data)), o)
			if !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrNoKey) {
				t.Errorf("change at %d: got %v", at, err)
			}
			outcome := fmt.Sprintf("%v after reading %d bytes", err, src.read)
			seen[outcome] = append(seen[outcome], at)
		}
		if len(seen) != 1 {
			t.Errorf("hidden %v: the outcomes differ: %v", hidden, seen)
		}
	}
}

// foreignAgent has no software keys, and opens session keys by other means.
type foreignAgent struct{ *foreignRing }

func (foreignAgent) PrivateKeys(context.Context, uint64) ([]*packet.PrivateKey, error) {
	return nil, nil
}

func (a foreignAgent) Unwrap(_ context.Context, wrapped []WrappedKey) (SessionKey, error) {
	if key, ok := openWrappedKey(wrapped[0].Raw, a.entities[0].Subkeys[0].PrivateKey); ok {
		return key, nil
	}
	return SessionKey{}, ErrNoKey
}

func TestForeignAgentIsNoOracle(t *testing.T) {
	e := foreignRSA()
	message := foreignEncrypt(t, EncryptOptions{To: []Recipient{foreignRecipient(e)}}, make([]byte, 600<<10))
	o := Options{Keyring: foreignAgent{&foreignRing{entities: []*gocrypto.Entity{e}}}}
	if n, err := Measure(t.Context(), bytes.NewReader(message), int64(len(message)), o); err != nil || n != 600<<10 {
		t.Fatalf("got %d, %v", n, err)
	}
	for _, at := range []int{100, 1000} { // in the session key packet, and in the data
		src := &watchedSource{data: slices.Clone(message)}
		src.data[at] ^= 1
		if _, err := Measure(t.Context(), src, int64(len(message)), o); !errors.Is(err, ErrNoKey) || src.read != len(message) {
			t.Errorf("change at %d: got %v after %d bytes", at, err, src.read)
		}
	}
}

func TestForeignPassesOnCallersErrors(t *testing.T) {
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignV6()} {
		message := foreignEncrypt(t, EncryptOptions{To: []Recipient{foreignRecipient(e)}, Armor: true}, make([]byte, 1<<20))
		for _, want := range []error{syscall.EIO, io.ErrUnexpectedEOF, context.Canceled} {
			ctx, cancel := context.WithCancel(t.Context())
			src := &watchedSource{data: message, onRead: func(off int64) error {
				switch {
				case off == 0:
				case errors.Is(want, context.Canceled):
					cancel()
				default:
					return want
				}
				return nil
			}}
			_, err := Measure(ctx, src, int64(len(message)), foreignOptions(e))
			if cancel(); !errors.Is(err, want) || errors.Is(err, ErrCorrupt) || src.read > len(message)/2 {
				t.Errorf("got %v after %d bytes, want %v", err, src.read, want)
			}
		}
	}
}

func BenchmarkForeign(b *testing.B) {
	plain := make([]byte, 64<<20)
	for name, e := range map[string]*gocrypto.Entity{"SEIPDv1": foreignV4(), "SEIPDv2": foreignV6()} {
		message := foreignEncrypt(b, EncryptOptions{To: []Recipient{foreignRecipient(e)}, Signer: foreignV4().PrivateKey}, plain)
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(plain)))
			for b.Loop() {
				content, _, _, err := openForeign(b.Context(), bytes.NewReader(message), int64(len(message)), foreignOptions(e, foreignV4()))
				foreignMust(b, err)
				foreignMust(b, content.Close())
			}
		})
	}
}

func FuzzForeign(f *testing.F) {
	const text = "the only plaintext"
	// Each fuzzing process makes its own keys, but all of them can open this seed.
	var lock bytes.Buffer
	salted := &packet.Config{DefaultCipher: packet.CipherAES256, S2KConfig: &s2k.Config{S2KMode: s2k.SaltedS2K, PassphraseIsHighEntropy: true}}
	foreignMust(f, packet.SerializeSymmetricKeyEncryptedAEADReuseKey(&lock, foreignKey, []byte("pw"), false, salted))
	f.Add(slices.Concat(lock.Bytes(), foreignData(f, foreignLiteral(text))))
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignV6(), foreignRSA()} {
		o := EncryptOptions{To: []Recipient{foreignRecipient(e)}, Signer: e.PrivateKey, Armor: e == foreignRSA()}
		f.Add(foreignEncrypt(f, o, []byte(text)))
	}
	var signed bytes.Buffer
	foreignMust(f, Sign(&signed, strings.NewReader(text), foreignV4().PrivateKey, Cleartext))
	f.Add(signed.Bytes())
	ring := &foreignRing{entities: []*gocrypto.Entity{foreignV4(), foreignV6(), foreignRSA()}, passwords: [][]byte{[]byte("pw")}}
	f.Fuzz(func(t *testing.T, message []byte) {
		o := Options{Keyring: ring, AllowUnsigned: true, Frugal: true}
		got, _, err := foreignRead(t.Context(), message, o)
		if err == nil && string(got) != text {
			t.Fatalf("accepted a forgery: %q", got)
		}
		_, _, inspectErr := Inspect(t.Context(), bytes.NewReader(message), int64(len(message)), o)
		for _, err := range []error{err, inspectErr} {
			kinds := []error{nil, ErrCorrupt, ErrNoKey, ErrUnsupported, ErrLimit, ErrUnsigned, ErrUnknownSigner}
			if !slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }) {
				t.Fatalf("an error of no kind: %v", err)
			}
		}
	})
}
