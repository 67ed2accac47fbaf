package gnupg

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"pgpfs/keys/internal/cert"
	"pgpfs/openpgp"
)

func stranger() *cert.Cert {
	return must(cert.Generate("B <b@example.org>", cert.GnuPG, time.Now().Add(-time.Hour), time.Time{})).Public()
}

func TestNoHomeIsNoKeysAndStaysAbsent(t *testing.T) {
	parent := t.TempDir()
	for _, home := range []string{parent, filepath.Join(parent, "missing")} {
		g := New(Options{Home: home})
		if keys := must(g.List(t.Context())); len(keys) > 0 {
			t.Errorf("listed %v", keys)
		}
		wantError(t, newFile(1, true, stranger()).open(t.Context(), g, false), ErrNoKey)
	}
	if made := must(os.ReadDir(parent)); len(made) > 0 {
		t.Errorf("created %v", made)
	}
}

func TestListAndExport(t *testing.T) {
	h := newHome(t)
	const name = `Ä: \ <a@example.org>`
	a, b := h.newKey(name, ""), stranger()
	g := h.client(Options{})
	wantError(t, g.Import(t.Context(), b.Bytes()), nil)
	if all := must(g.List(t.Context())); len(all) != 2 || all[1].Fingerprint != b.Fingerprint() || !all[1].Usable {
		t.Errorf("listed %+v", all)
	}
	own := must(g.ListSecret(t.Context()))
	if len(own) != 1 || own[0].UserIDs[0] != name || len(own[0].SecretIDs) != 2 || len(own[0].CardIDs) != 0 {
		t.Errorf("listed %+v", own)
	}
	for _, list := range []func(context.Context, ...string) ([]Key, error){g.List, g.ListSecret} {
		if none, err := list(t.Context(), "--version"); len(none) > 0 || err != nil {
			t.Errorf("a pattern that matches nothing gave %v, %v", none, err)
		}
	}
	if got := must(cert.ParseOne(must(g.Export(t.Context(), a.Fingerprint())))); got.UserID() != name || got.HasSecret() {
		t.Errorf("exported %v", got)
	}
}

func TestSignAndUnwrapWhateverTheConfiguration(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	h.Write("gpg.conf", "armor\ntextmode\nverbose\nuse-embedded-filename\nauto-key-retrieve\npinentry-mode cancel\nlog-file "+h.Dir+"/gpg.log\n")
	h.Write("pin", "secret")
	g, before := h.client(Options{Attended: true}), h.Operations()

	wantError(t, newFile(0xab, false, a).open(t.Context(), g, false), nil)
	sig := verified(a, "x\n", must(g.Sign(t.Context(), a.Fingerprint(), []byte("x\n"), "x@example.org=100%k")))
	if n := h.Operations() - before; n != 2 {
		t.Errorf("%d agent operations, want 2", n)
	}
	if n := sig.Notations[0]; !n.IsCritical || string(n.Value) != "100%k" {
		t.Errorf("the notation is %+v", n)
	}
	if h.Count("gpg.log", "ABABAB") > 0 {
		t.Error("a session key was logged to disk")
	}
}

func TestUnwrapAsksOncePerFile(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "")
	g, before := h.client(Options{}), h.Operations()
	wantError(t, newFile(1, false, stranger()).open(t.Context(), g, false), ErrNoKey)
	f := newFile(2, false, stranger(), a)
	var readers errgroup.Group
	for range 10 {
		readers.Go(func() error { return f.open(t.Context(), g, false) })
	}
	wantError(t, readers.Wait(), nil)
	if n := h.Operations() - before; n != 1 {
		t.Errorf("%d agent operations, want 1", n)
	}
}

func TestHiddenRecipient(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	h.Write("pin", "secret")
	f := newFile(1, true, stranger(), a)
	if f.open(t.Context(), h.client(Options{}), true) == nil || h.prompts() > 0 {
		t.Fatal("a quiet call raised pinentry")
	}
	wantError(t, f.open(t.Context(), h.client(Options{Passphrases: given("wrong", "secret")}), false), nil)
	h.StopAgent()
	wantError(t, f.open(t.Context(), h.client(Options{Attended: true}), false), nil)
	wantError(t, newFile(2, true, stranger()).open(t.Context(), h.client(Options{}), false), ErrNoKey)
}

func TestHundredColdOpensShareOnePrompt(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	h.Write("pin", "secret")
	g := h.client(Options{Attended: true})
	var opens errgroup.Group
	for i := range 100 {
		opens.Go(func() error { return newFile(i+1, false, a).open(t.Context(), g, false) })
	}
	wantError(t, opens.Wait(), nil)
	if h.prompts() != 1 {
		t.Errorf("%d prompts", h.prompts())
	}
}

func TestQuietCallsLeaveALockedKeyAlone(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	h.Write("pin", "secret")
	g, before := h.client(Options{Attended: true}), h.Operations()
	for i := range 20 {
		wantError(t, newFile(i+1, false, a).open(t.Context(), g, true), ErrNeedPassphrase)
	}
	if h.prompts() != 0 || h.Operations()-before != 1 {
		t.Fatalf("%d prompts and %d agent operations", h.prompts(), h.Operations()-before)
	}
	wantError(t, newFile(1, false, a).open(t.Context(), g, false), nil)
	wantError(t, newFile(2, false, a).open(t.Context(), g, true), nil)
}

func TestUnansweredPromptBlocksNothingElse(t *testing.T) {
	h := newHome(t)
	open, locked := h.newKey("a@example.org", ""), h.newKey("b@example.org", "secret")
	g := h.client(Options{Attended: true, Timeout: time.Hour})
	cached := newFile(1, false, open)
	wantError(t, cached.open(t.Context(), g, false), nil)

	front, interrupt := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- newFile(2, false, locked).open(front, g, false) }()
	h.awaitPrompt()
	queued, stop := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer stop()
	wantError(t, newFile(3, false, locked).open(queued, g, false), context.DeadlineExceeded)
	wantError(t, newFile(3, false, locked).open(t.Context(), g, true), ErrNeedPassphrase)
	wantError(t, cached.open(t.Context(), g, false), nil)
	wantError(t, newFile(4, false, open).open(t.Context(), g, false), nil)
	interrupt()
	wantError(t, <-done, context.Canceled)

	h.Write("pin", "secret")
	wantError(t, newFile(5, false, locked).open(t.Context(), g, false), nil)
}

func TestTimeoutFailsTheWholeQueue(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	g := h.client(Options{Attended: true, Timeout: 4 * time.Second})
	done := make(chan error)
	for i := range 5 {
		go func() { done <- newFile(i+1, false, a).open(t.Context(), g, false) }()
	}
	for range 5 {
		wantError(t, <-done, ErrTimeout)
	}
	if h.prompts() > 1 {
		t.Errorf("%d prompts, one after the other", h.prompts())
	}
}

func TestCanceledPrompt(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	h.Write("pin", "")
	g := h.client(Options{Attended: true})
	wantError(t, newFile(1, false, a).open(t.Context(), g, false), errCanceled)
	_, err := g.Sign(t.Context(), a.Fingerprint(), nil)
	wantError(t, err, errCanceled)
}

func TestUnattended(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	f := newFile(1, false, a)
	wantError(t, f.open(t.Context(), h.client(Options{Timeout: time.Hour}), false), errNobodyToAsk)

	g, before := h.client(Options{Passphrases: given("wrong", "also wrong")}), h.passphrases()
	wantError(t, f.open(t.Context(), g, false), ErrPassphrase)
	wantError(t, f.open(t.Context(), g, false), ErrPassphrase)
	if n := h.passphrases() - before; n != 2 {
		t.Errorf("offered %d passphrases", n)
	}
	g = h.client(Options{Passphrases: given("secret\n", "secret\r", "secret")})
	wantError(t, f.open(t.Context(), g, true), nil)
	verified(a, "", must(g.Sign(t.Context(), a.Fingerprint(), nil)))
}

func TestCardGetsOnePIN(t *testing.T) {
	h := newHome(t)
	a := h.newKey("a@example.org", "secret")
	g := h.client(Options{Passphrases: given("wrong", "secret")})
	g.secret = must(g.ListSecret(t.Context()))
	g.secret[0].CardIDs, g.listed = g.secret[0].SecretIDs, time.Now().Add(time.Hour)
	before := h.passphrases()
	wantError(t, newFile(1, true, a).open(t.Context(), g, false), ErrNoKey)
	wantError(t, newFile(1, false, a).open(t.Context(), g, false), ErrPassphrase)
	_, err := g.Sign(t.Context(), a.Fingerprint(), nil)
	wantError(t, err, ErrPassphrase)
	if n := h.passphrases() - before; n != 1 {
		t.Errorf("offered %d PINs", n)
	}
}

func TestSessionCacheIsBounded(t *testing.T) {
	var c sessionCache
	for i := range maxSessions + 10 {
		c.put([32]byte{byte(i), byte(i >> 8)}, openpgp.SessionKey{})
	}
	if len(c.keys) != maxSessions {
		t.Errorf("%d keys", len(c.keys))
	}
}

const cardListing = `sec:u:255:22:00000000000000A1:1:::u:::scESC:::#::ed25519:::0:
fpr:::::::::AAAA:
uid:r::::1::X::old::::::::::0:
uid:u::::1::X::a\x3ab\n::::::::::0:
ssb:u:255:18:00000000000000A2:1::::::e:::D2760001240103040006::cv25519::
fpr:::::::::BBBB:
`

func TestListingOfACard(t *testing.T) {
	k := parseColons(cardListing)[0]
	card := []uint64{0xa2}
	if k.Fingerprint != "AAAA" || !slices.Equal(k.UserIDs, []string{"a:b\n"}) || !slices.Equal(k.SecretIDs, card) || !slices.Equal(k.CardIDs, card) {
		t.Errorf("read %+v", k)
	}
}

func FuzzOutput(f *testing.F) {
	f.Add(cardListing)
	f.Add("[GNUPG:] ERROR pkdecrypt_failed 67108875\n[GNUPG:] FAILURE sign 11_X\n[GNUPG:] SESSION_KEY 9.2:00FF\n")
	f.Fuzz(func(t *testing.T, output string) {
		for _, k := range parseColons(output) {
			if len(k.CardIDs) > len(k.SecretIDs) || len(k.SecretIDs) > len(k.KeyIDs) {
				t.Errorf("read %+v", k)
			}
		}
		out := &outcome{log: output, status: readStatus(strings.NewReader(output), func() {})}
		if key, ok := sessionKey(out); ok && len(key.Key) == 0 {
			t.Error("an empty session key")
		}
		if text := out.failure().Error(); strings.ContainsAny(text, "\n\x1b") {
			t.Errorf("unprintable error %q", text)
		}
	})
}
