package keys

import (
	"bytes"
	"io"
	"os"
	"testing"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/openpgp"
)

// vouchedFile returns a file as adopt would write it.
func vouchedFile(t *testing.T, a *Access) []byte {
	key := sure(a.VouchingKey(t.Context()))
	r := sure(a.Roster())
	var message bytes.Buffer
	w := sure(openpgp.NewWriter(&message, sure(openpgp.Seal(sure(r.Recipients("")))), key, openpgp.Label{Vault: r.VaultID}, 0))
	sure(io.WriteString(w, storedText))
	sure(0, w.Close())
	return message.Bytes()
}

func TestVouchingKeyIsNotThePersonalKey(t *testing.T) {
	withoutGnuPG(t)
	for _, profile := range []cert.Profile{cert.GnuPG, cert.RFC9580, cert.PQC} {
		a, b := userWithKey(t, "A", profile, time.Time{}), userWithKey(t, "B", profile, time.Time{})
		v := a.create(CreateOptions{HideNames: true}, b)
		key := sure(v.VouchingKey(t.Context()))
		if owner, _ := sure(v.Roster()).Owner(key.KeyId); a.key.HasKeyID(key.KeyId) || !owner.Self {
			t.Fatalf("the vouching key is the personal one, or belongs to %v", owner)
		}
		if sure(v.Signer()).KeyId == key.KeyId {
			t.Fatal("the user's own files are signed with the vouching key")
		}
		sure(0, readStored(t, b.open(v.Dir()), vouchedFile(t, v)))
		wantReaders(t, sure(v.Roster()), "AB")

		again := a.open(v.Dir())
		if sure(again.VouchingKey(t.Context())).KeyId != key.KeyId || sure(again.Mend(t.Context())) || len(recordFiles(v.Dir())) != 2 {
			t.Fatal("the next command did not use the same key, or wrote a record")
		}
		if found := again.Check(t.Context()); len(found) > 0 {
			t.Fatal(found)
		}
		if sure(a.create(CreateOptions{}).VouchingKey(t.Context())).KeyId == key.KeyId {
			t.Fatal("two vaults share a vouching key")
		}
	}
}

func TestVouchingKeyFollowsItsOwner(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{}, b)
	file, first := vouchedFile(t, v), sure(v.VouchingKey(t.Context()))

	sure(a.Extend("", time.Now().Add(1000*time.Hour), false, Passphrase{}))
	sure(v.AddMember(t.Context(), a.key.Fingerprint()))
	other := b.open(v.Dir())
	sure(0, readStored(t, other, file))

	a.leaves(other)
	wantFailure(t, readStored(t, other, file), ErrNotMember)
	a.joins(other)
	sure(v.Roster())
	if sure(v.VouchingKey(t.Context())).KeyId == first.KeyId {
		t.Fatal("a key that a removal retired is used again")
	}
	sure(0, readStored(t, other, vouchedFile(t, v)))
}

func TestRemovalComesAfterItsVouchingKey(t *testing.T) {
	withoutGnuPG(t)
	a, b, c := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C")
	v := a.create(CreateOptions{HideNames: true}, b, c)
	removal := sure(v.PlanRemoval(b.key.Fingerprint()))
	file, delegate := vouchedFile(t, v), newestRecord(v)
	sure(0, readStored(t, elsewhere(c).open(v.Dir()), file)) // as after an interruption
	sure(0, removal.Commit(t.Context()))
	sure(0, readStored(t, elsewhere(c).open(v.Dir()), file))

	sure(0, os.Remove(delegate))
	wantPhrases(t, warningsOf(elsewhere(c).open(v.Dir())), "let the sync finish")
}

// elsewhere returns u on another machine, which has no pins.
func elsewhere(u *vaultUser) *vaultUser {
	other := keylessUser(u.t)
	other.key = u.key
	sure(other.Import(bytes.NewReader(u.key.SecretBytes()), Passphrase{}))
	return other
}

func TestVouchingKeyWithGnuPG(t *testing.T) {
	g := newVaultAgent(t)
	a := newVaultUser(t, "A")
	g.run(a.key.SecretArmor(), "--import")
	v := a.create(CreateOptions{})
	if got := g.run(vouchedFile(t, v), "--decrypt"); string(got) != storedText {
		t.Fatalf("gpg recovered %q", got)
	}

	// Once the key is only in GnuPG, it gets a delegate that decrypts.
	u := keylessUser(t)
	inAgent := g.mountAndWork(u, v.Dir(), 1)
	wantReaders(t, sure(inAgent.Roster()), "AA")
	if n := g.operations(func() { sure(0, readStored(t, v, vouchedFile(t, inAgent))) }); n != 0 {
		t.Fatalf("vouching took %d agent operations", n)
	}
}
