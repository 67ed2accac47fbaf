package membership

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/durable"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/quote"
)

// CreateOptions describes a new vault. Package keys documents the fields.
type CreateOptions struct {
	Members                  []string
	GPG                      string
	HideNames, AllowUnsigned bool
	RecoveryKey              string
	Passphrase               passphrase.Source
}

// Create makes a vault and opens it. If it fails it changes nothing.
func Create(ctx context.Context, ring keyring.Store, location logstore.Location, o CreateOptions) (v *Vault, err error) {
	if err := checkLocation(ring, location, o.RecoveryKey); err != nil {
		return nil, err
	}
	members, err := firstMembers(ctx, ring, o)
	if err != nil {
		return nil, err
	}
	recovery, fresh, err := recoveryKey(o.RecoveryKey, members[0])
	if err != nil {
		return nil, err
	}
	self, record, err := firstRecord(ctx, ring, members, recovery, o)
	if err != nil {
		return nil, err
	}

	var undo []func()
	defer func() {
		for _, step := range slices.Backward(undo) {
			if err != nil {
				step()
			}
		}
	}()
	if fresh {
		if err := durable.CreateFile(o.RecoveryKey, recovery.SecretArmor()); err != nil {
			return nil, fmt.Errorf("cannot write the recovery key: %w", err)
		}
		undo = append(undo, func() { _ = os.Remove(o.RecoveryKey) })
	}
	for missing := location.Dir(); !exists(missing); missing = filepath.Dir(missing) {
		undo = slices.Insert(undo, 0, func() { _ = os.Remove(missing) })
	}
	if err := cmp.Or(os.MkdirAll(location.Dir(), 0o777), durable.SyncDir(filepath.Dir(location.Dir()))); err != nil {
		return nil, fmt.Errorf("cannot make the vault: %w", err)
	}
	unmake, err := logstore.Create(location.Dir(), record)
	if errors.Is(err, fs.ErrExist) {
		return nil, vaultExists(location.Dir())
	} else if err != nil {
		return nil, fmt.Errorf("cannot make the vault: %w", err)
	}
	undo = append(undo, unmake)
	found, err := location.Inspect(record.ID())
	if err != nil {
		return nil, location.Explain(err)
	}
	if v, err = openAs(ctx, self, ring, location, found, Options{Passphrase: o.Passphrase}); err == nil && self.inAgent {
		self.addToGnuPG(ctx, record.Delegates[0]) // the creator's comes first
	}
	return v, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func vaultExists(dir string) error {
	return fault.Explain(fault.ErrVaultExists, "%s is already a vault\nto see its members, run: pgpfs member list %s", dir, quote.Shell(dir))
}

// checkLocation refuses a location where a new vault would hide an attack or leak a key.
func checkLocation(ring keyring.Store, location logstore.Location, recoveryFile string) error {
	dir := location.Dir()
	if exists, err := logstore.Exists(dir); err != nil {
		return err
	} else if exists {
		return vaultExists(dir)
	}
	if bound, err := location.Pins.Bound(location.Paths...); (err != nil || bound != nil && bound.Vault != "") && !logstore.Vacant(dir) {
		_, err := location.Inspect(ledger.ID{})
		return location.Explain(cmp.Or(err, vaultExists(dir)))
	}
	if location.Contains(string(ring)) || location.Contains(filepath.Dir(string(location.Pins))) {
		return fmt.Errorf("%s contains your keyring or pins, which must not travel with a vault: choose another directory", dir)
	}
	if recoveryFile != "" && location.Contains(recoveryFile) {
		return fmt.Errorf("the recovery key %s would be inside the vault, for the storage host to read: put it elsewhere", recoveryFile)
	}
	return nil
}

// firstMembers returns the first members, starting with the creator.
func firstMembers(ctx context.Context, ring keyring.Store, o CreateOptions) ([]*cert.Cert, error) {
	var named []*cert.Cert
	for _, who := range o.Members {
		c, err := ring.Resolve(ctx, who)
		if err != nil {
			return nil, err
		}
		named = append(named, c)
	}
	creator, err := findCreator(ctx, ring, o.GPG, named)
	if err != nil {
		return nil, err
	}
	var members []*cert.Cert
	for _, c := range append([]*cert.Cert{creator}, named...) {
		if !slices.ContainsFunc(members, keyring.SameAs(c)) {
			members = append(members, keyring.Merged(c, named))
		}
	}
	return members, nil
}

func findCreator(ctx context.Context, ring keyring.Store, gpg string, named []*cert.Cert) (*cert.Cert, error) {
	if gpg != "" {
		return ring.ResolveInGnuPG(ctx, gpg)
	}
	own, err := ring.Own()
	if err != nil {
		return nil, err
	}
	for _, c := range named {
		if i := slices.IndexFunc(own, keyring.SameAs(c)); i >= 0 {
			return own[i], nil
		}
	}
	c, err := ring.ResolveOwn("")
	if errors.Is(err, fault.ErrAmbiguous) {
		err = fmt.Errorf("%w\nname yours with --member", err)
	} else if errors.Is(err, fault.ErrNoKey) {
		err = fmt.Errorf("%w\nor use a GnuPG key with --gpg WHO", err)
	}
	return c, err
}

// recoveryKey returns the certificate in file or, if there is no such file, a
// fresh key of the same profile as the creator's.
func recoveryKey(file string, creator *cert.Cert) (c *cert.Cert, fresh bool, err error) {
	if file == "" {
		return nil, false, nil
	}
	if exists(file) {
		if c, err = keyring.OnlyKeyIn(file); err != nil {
			return nil, false, fmt.Errorf("%w\nto have a recovery key made, name a file that does not exist", err)
		}
		return c.Public(), false, nil
	}
	profile := cert.GnuPG
	if key, _ := creator.EncryptionKey(time.Now()); key != nil && key.IsPQ() {
		profile = cert.PQC
	} else if creator.SEIPDv2() {
		profile = cert.RFC9580
	}
	u, err := cert.Generate("pgpfs recovery key", profile, time.Now(), time.Time{})
	if err != nil {
		return nil, false, err
	}
	return u.Cert, true, nil
}

// firstRecord unlocks the creator's key and signs the record that starts a vault.
func firstRecord(ctx context.Context, ring keyring.Store, members []*cert.Cert, recovery *cert.Cert, o CreateOptions) (*identity, *ledger.Record, error) {
	known, err := ring.All()
	if err != nil {
		return nil, nil, err
	}
	if recovery != nil && !slices.ContainsFunc(members, keyring.SameAs(recovery)) {
		members = append(members, recovery)
	}
	for i, c := range members {
		if err := roster.CheckEncryptable(keyring.Merged(c, known)); err != nil {
			return nil, nil, err
		}
		if members[i], err = c.Logged(); err != nil {
			return nil, nil, fault.FromCert(err)
		}
		if c == recovery {
			recovery = members[i]
		}
	}
	creator := members[0]
	if _, err := creator.SigningKey(time.Now()); err != nil {
		return nil, nil, fault.FromCert(err)
	}
	self := newIdentity(o.Passphrase)
	self.fingerprint, self.inAgent = creator.Fingerprint(), o.GPG != ""
	record := &ledger.Record{Author: self.fingerprint, HideNames: o.HideNames, AllowUnsigned: o.AllowUnsigned}
	_, _ = rand.Read(record.Nonce[:]) // it never fails

	var acting *cert.Unlocked // the creator's key, or its delegate
	var keys []roster.MemberKeys
	for _, c := range members {
		k := roster.ChooseKeys(c, known)
		record.Add = append(record.Add, c.Bytes())
		if c == creator && self.inAgent || c != recovery && mayUseAgent(k, known) {
			delegation, u, err := newDelegate(k)
			if err != nil {
				return nil, nil, err
			}
			record.Delegates, k.Delegate = append(record.Delegates, delegation), u.Public()
			if c == creator {
				acting = u
			}
		}
		keys = append(keys, k)
	}
	if !self.inAgent {
		if acting, err = o.Passphrase.Unlock(creator); err != nil {
			return nil, nil, err
		}
	}
	self.secrets.Add(acting)
	if !self.inAgent && !self.opens(keys[0]) {
		return nil, nil, self.lockout(keys[0], known)
	}
	self.secrets.AddUnprotected(known...)
	signer, err := acting.Signer(time.Now())
	if err != nil {
		return nil, nil, fault.FromCert(err)
	}
	if o.HideNames {
		if record.Names, err = newNameShare(newNameKey(), keys, signer); err != nil {
			return nil, nil, err
		}
	}
	if self.inAgent {
		return self, record, self.signInAgent(ctx, record)
	}
	return self, record, record.Sign(signer, time.Now())
}
