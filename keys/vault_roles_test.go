package keys

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

func (u *vaultUser) takesRole(a *Access, role Role) {
	sure(0, sure(a.PlanRole(u.t.Context(), u.certFile(), role)).Commit(u.t.Context()))
}

func TestPlanSaysWhatTheFilesNeed(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{}, b)
	for _, c := range []struct {
		role                   Role
		done, vouch, reencrypt bool
		readers                string
	}{
		{RoleAdmin, true, false, false, "AB"},
		{RoleWriter, false, false, false, "AB"},
		{RoleReader, false, true, false, "AB"},
		{RoleReader, true, false, false, "AB"},
		{RoleDrop, false, false, true, "A"},
		{RoleReader, false, true, false, "AB"},
	} {
		plan := sure(v.PlanRole(t.Context(), b.certFile(), c.role))
		if plan.Done != c.done || plan.Vouch != c.vouch || plan.Reencrypt != c.reencrypt || plan.Member.Role != c.role {
			t.Errorf("the plan for %s is %+v", c.role, plan)
		}
		if got := len(sure(plan.Next.Recipients(""))); got != len(c.readers) {
			t.Errorf("a %s leaves %d recipients", c.role, got)
		}
		sure(0, plan.Commit(t.Context()))
	}
	if _, err := b.open(v.Dir()).Signer(); !errors.Is(err, ErrRole) {
		t.Errorf("a reader asking to sign gets %v", err)
	}
	_, err := v.PlanRole(t.Context(), b.certFile(), "none")
	if err == nil {
		t.Error("a role that no record can give was accepted")
	}
}

func TestUserActsUnderTheKeyWithTheMostRights(t *testing.T) {
	withoutGnuPG(t)
	a, older, newer := newVaultUser(t, "A"), newVaultUser(t, "O"), newVaultUser(t, "N")
	for _, roles := range [][2]Role{{RoleWriter, RoleDrop}, {RoleReader, RoleWriter}} {
		v := a.create(CreateOptions{})
		older.takesRole(v, roles[0])
		newer.takesRole(v, roles[1])
		both := keylessUser(t)
		for _, u := range []*vaultUser{older, newer} {
			sure(both.storeEdit(u.key.Cert, nil))
		}
		if r := sure(both.open(v.Dir()).Roster()); r.CheckRead() != nil || r.CheckWrite() != nil {
			t.Errorf("with the roles %v the user is not the writer", roles)
		}
	}
}

func TestOnlyAnAdminMendsNameKeys(t *testing.T) {
	withoutGnuPG(t)
	a, b, c, d, w := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C"), newVaultUser(t, "D"), newVaultUser(t, "W")
	v := a.create(CreateOptions{HideNames: true}, b, c, d)
	w.takesRole(v, RoleWriter)
	fork := b.open(copyVault(t, v.Dir()))
	c.leaves(v)
	d.leaves(fork)
	syncVaults(v.Dir(), fork.Dir())

	before := len(recordFiles(v.Dir()))
	if changed := sure(w.open(v.Dir()).Mend(t.Context())); changed || len(recordFiles(v.Dir())) != before {
		t.Error("a writer wrote a record that nobody would accept")
	}
	a.open(v.Dir())
	if found := w.open(v.Dir()).Check(t.Context()); len(found) > 0 {
		t.Errorf("after an admin has opened the vault: %v", found)
	}
}

func TestAdminsWhoAllStepDownAreToldTheWayBack(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{}, b)
	fork := b.open(copyVault(t, v.Dir()))
	a.takesRole(v, RoleWriter)
	b.takesRole(fork, RoleWriter)
	syncVaults(v.Dir(), fork.Dir())
	wantPhrases(t, warningsOf(v), "no admin is left", "delete .pgpfs/log/", "pgpfs trust")
}

func TestMemberCannotPreventRemovalWithNameKeys(t *testing.T) {
	withoutGnuPG(t)
	a, m := newVaultUser(t, "A"), newVaultUser(t, "M")
	v := a.create(CreateOptions{HideNames: true}, m)
	// Passing all these keys on would take a larger record than pgpfs writes.
	share := &ledger.NameShare{Readers: []string{a.key.Fingerprint()}}
	var keys []byte
	for i := range 30000 {
		key := make([]byte, secrets.NameKeySize)
		key[0], key[1] = byte(i), byte(i>>8)
		keys, share.Keys = append(keys, key...), append(share.Keys, ledger.NameKeyID(key))
	}
	signer := sure(m.key.Signer(time.Now()))
	share.Message = sure(secrets.Seal(keys, []openpgp.Recipient{{Key: sure(a.key.EncryptionKey(time.Now()))}}, signer))
	r := &ledger.Record{Names: share}
	logOf(v).Begin(r, m.key.Fingerprint())
	sure(0, r.Sign(signer, time.Now()))
	sure(0, os.WriteFile(filepath.Join(v.Dir(), logstore.RecordPath(r.ID())), r.Bytes(), 0o600))

	_ = sure(v.PlanRemoval(m.key.Fingerprint())).Commit(t.Context()) // handing out the keys afterwards fails
	wantReaders(t, sure(v.Roster()), "A")
}
