package keys

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/logstore"
)

// recipients returns the key IDs that gpg encrypts to for a line of a list.
func (g *vaultAgent) recipients(name string) (keyIDs []uint64) {
	packets := packet.NewReader(bytes.NewReader(g.run(nil, "--trust-model", "always", "--encrypt", "--recipient", name)))
	for {
		wrapped, ok := sure(packets.Next()).(*packet.EncryptedKey)
		if !ok {
			return slices.Sorted(slices.Values(keyIDs))
		}
		keyIDs = append(keyIDs, wrapped.KeyId)
	}
}

func listed(t *testing.T, list string) string {
	dir := t.TempDir()
	return sure(dir, os.WriteFile(filepath.Join(dir, ".gpg-id"), []byte(list+"\n"), 0o600))
}

func (u *vaultUser) openPlain(dir string) *Access {
	return sure(u.Open(u.t.Context(), dir, OpenOptions{AllowUnsigned: true}))
}

func (u *vaultUser) plainRecipients(dir string) (keyIDs []uint64, err error) {
	to, err := sure(u.openPlain(dir).Roster()).Recipients("")
	for _, r := range to {
		keyIDs = append(keyIDs, r.Key.KeyId)
	}
	return slices.Sorted(slices.Values(keyIDs)), err
}

func TestListsResolveAsInGnuPG(t *testing.T) {
	g, u := newVaultAgent(t), keylessUser(t)
	g.newKey("Team")
	g.Configure("faked-system-time 20200101T000000") // so that Bob's subkeys differ in age
	ann, bob := g.newKey("Ann"), g.newKey("Bob")
	g.Configure()
	g.newKey("Joann")
	older := sure(cert.ParseOne(g.run(nil, "--export", bob))).Keys()[1].KeyIdString()
	g.run(nil, "--quick-add-key", bob, "cv25519", "encr", "never")
	g.run(nil, "--quick-add-uid", bob, "Gone <ann@example.org>")
	g.run(nil, "--quick-revoke-uid", bob, "Gone <ann@example.org>")
	g.Configure("group Team="+ann, "group team=bob@example.org", "group list@example.org="+older+"! <joann@example.org>", "group nested=team", "group broken="+ann+" nobody")

	for _, name := range []string{
		"team", "TEAM", "list@example.org", "nested", "ann@example.org", "<ann@example.org>", "=Ann <ann@example.org>", "@joann", "*joann", "Bo",
		ann, "0x" + ann[24:], ann[32:], older + "!",
	} {
		got, err := u.plainRecipients(listed(t, "# a comment\n\n  "+name+"# another"))
		if want := g.recipients(name); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gives %X (%v), but gpg encrypts to %X", name, got, err, want)
		}
	}
	for name, kind := range map[string]error{
		"Ann": ErrAmbiguous, "@example.org": ErrAmbiguous,
		"nn@example.org": ErrNoKey, "bob@example.org!": ErrNoKey, "Gone": ErrNoKey, "broken": ErrNoKey, ann + "!": ErrNoRecipients,
	} {
		_, err := u.plainRecipients(listed(t, name))
		wantFailure(t, err, kind, ".gpg-id")
	}
	wantPhrases(t, warningsOf(u.openPlain(listed(t, "Bo"))), "no group in gpg.conf", bob)
}

func TestPinnedListFollowsItsGroup(t *testing.T) {
	g, u := newVaultAgent(t), keylessUser(t)
	stranger := g.newKey("Team")
	g.newKey("Ann")
	g.newKey("Bob")
	dir := listed(t, "team")
	// This is how the first release pinned a group.
	pinned := []logstore.List{{Dir: []byte("."), Recipients: []logstore.Recipient{{Name: "team", Fingerprint: stranger}}}}
	sure(0, u.pins().Bind(logstore.Binding{Lists: pinned}, sure(u.pins().Locate(dir)).Paths...))

	g.Configure("group team=ann@example.org bob@example.org")
	wantReaders(t, sure(u.openPlain(dir).Roster()), "AB")
	g.Configure("group team=ann@example.org")
	wantReaders(t, sure(u.openPlain(dir).Roster()), "A")
	before := sure(u.plainRecipients(dir))
	g.run(nil, "--quick-generate-key", "Namesake <ann@example.org>", "future-default", "default", "never")
	if !slices.Equal(sure(u.plainRecipients(dir)), before) {
		t.Fatal("a new key of the same name changed the recipients")
	}
	g.Configure()
	_, err := u.plainRecipients(dir)
	wantFailure(t, err, ErrNoRecipients, "no longer in gpg.conf")
}
