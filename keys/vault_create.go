package keys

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
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// CreateOptions describes a new vault.
type CreateOptions struct {
	// Members names members besides the creator, who always is one.
	Members []string
	// GPG names the creator's key in GnuPG. If it is empty the creator is the
	// keyring's only key, or the one of its keys that Members names.
	GPG           string
	HideNames     bool
	AllowUnsigned bool
	// RecoveryKey is the file of one more member's key or certificate. If it does
	// not exist, a key without a passphrase is made and stored only there.
	RecoveryKey string
	Passphrase  Passphrase
}

// Create makes dir a vault and opens it. The directory need not exist, and files
// in it are left alone. If Create fails it changes nothing.
func (h *Home) Create(ctx context.Context, dir string, o CreateOptions) (a *Access, err error) {
	place, err := h.place(dir)
	if err != nil {
		return nil, err
	}
	if err := h.checkSite(place, o.RecoveryKey); err != nil {
		return nil, err
	}
	members, err := h.founders(ctx, o)
	if err != nil {
		return nil, err
	}
	recovery, fresh, err := recoveryKey(o.RecoveryKey, members[0])
	if err != nil {
		return nil, err
	}
	self, record, err := h.firstRecord(ctx, members, recovery, o)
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
		if err := writeNewSecret(o.RecoveryKey, recovery.SecretArmor()); err != nil {
			return nil, fmt.Errorf("cannot write the recovery key: %w", err)
		}
		undo = append(undo, func() { _ = os.Remove(o.RecoveryKey) })
	}
	for missing := place.Dir(); !exists(missing); missing = filepath.Dir(missing) {
		undo = slices.Insert(undo, 0, func() { _ = os.Remove(missing) })
	}
	if err := cmp.Or(os.MkdirAll(place.Dir(), 0o777), flushDir(filepath.Dir(place.Dir()))); err != nil {
		return nil, fmt.Errorf("cannot make the vault: %w", err)
	}
	unmake, err := logstore.Create(place.Dir(), record)
	if errors.Is(err, fs.ErrExist) {
		return nil, vaultExists(place.Dir())
	} else if err != nil {
		return nil, fmt.Errorf("cannot make the vault: %w", err)
	}
	undo = append(undo, unmake)
	survey, err := place.Inspect(record.ID())
	if err != nil {
		return nil, explainFault(place.Name(), err)
	}
	if a, err = h.access(ctx, place, survey, self, OpenOptions{Passphrase: o.Passphrase}); err == nil && self.inAgent {
		self.introduce(ctx, record.Delegates[0]) // the creator's comes first
	}
	return a, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func vaultExists(dir string) error {
	return explain(ErrVaultExists, "%s is already a vault\nto see its members, run: pgpfs member list %s", dir, shellWord(dir))
}

// checkSite refuses a place where a new vault would hide an attack or leak a key.
func (h *Home) checkSite(place logstore.Place, recoveryFile string) error {
	dir := place.Dir()
	if exists, err := logstore.Exists(dir); err != nil {
		return err
	} else if exists {
		return vaultExists(dir)
	}
	if bound, err := place.Pins.Bound(place.Paths...); (err != nil || bound != nil && bound.Vault != "") && !vacant(dir) {
		_, err := place.Inspect(ledger.ID{})
		return explainFault(place.Name(), cmp.Or(err, vaultExists(dir)))
	}
	if within(dir, h.keyDir) || within(dir, h.stateDir) {
		return fmt.Errorf("%s contains your keyring or pins, which must not travel with a vault: choose another directory", dir)
	}
	if recoveryFile != "" && within(dir, recoveryFile) {
		return fmt.Errorf("the recovery key %s would be inside the vault, for the storage host to read: put it elsewhere", recoveryFile)
	}
	return nil
}

func within(dir, path string) bool {
	forms, err := followLinks(path)
	if err != nil {
		return false
	}
	relative, err := filepath.Rel(dir, forms[0])
	return err == nil && filepath.IsLocal(relative)
}

// founders returns the first members, starting with the creator.
func (h *Home) founders(ctx context.Context, o CreateOptions) ([]*cert.Cert, error) {
	var named []*cert.Cert
	for _, who := range o.Members {
		c, err := h.resolve(ctx, who)
		if err != nil {
			return nil, err
		}
		named = append(named, c)
	}
	creator, err := h.creator(ctx, o.GPG, named)
	if err != nil {
		return nil, err
	}
	var members []*cert.Cert
	for _, c := range append([]*cert.Cert{creator}, named...) {
		if !slices.ContainsFunc(members, sameKeyAs(c)) {
			members = append(members, withKnown(c, named))
		}
	}
	return members, nil
}

func sameKeyAs(c *cert.Cert) func(*cert.Cert) bool {
	return func(other *cert.Cert) bool { return other.Fingerprint() == c.Fingerprint() }
}

func (h *Home) creator(ctx context.Context, gpg string, named []*cert.Cert) (*cert.Cert, error) {
	if gpg != "" {
		return h.resolveGnuPG(ctx, gpg)
	}
	own, err := h.ownKeys()
	if err != nil {
		return nil, err
	}
	for _, c := range named {
		if i := slices.IndexFunc(own, sameKeyAs(c)); i >= 0 {
			return own[i], nil
		}
	}
	c, err := h.ownKey("")
	if errors.Is(err, ErrAmbiguous) {
		err = fmt.Errorf("%w\nname yours with --member", err)
	} else if errors.Is(err, ErrNoKey) {
		err = fmt.Errorf("%w\nor use a GnuPG key with --gpg WHO", err)
	}
	return c, err
}

// recoveryKey returns the certificate in file or, if there is no such file, a
// fresh key that weakens none of the creator's choices.
func recoveryKey(file string, creator *cert.Cert) (c *cert.Cert, fresh bool, err error) {
	if file == "" {
		return nil, false, nil
	}
	if exists(file) {
		if c, err = keyInFile(file); err != nil {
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

// writeNewSecret never replaces a file.
func writeNewSecret(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = cmp.Or(err, f.Sync(), f.Close(), flushDir(filepath.Dir(path))); err != nil {
		_ = os.Remove(path)
	}
	return err
}

// firstRecord unlocks the creator's key and signs the record that starts a vault.
func (h *Home) firstRecord(ctx context.Context, members []*cert.Cert, recovery *cert.Cert, o CreateOptions) (*identity, *ledger.Record, error) {
	known, err := h.certificates()
	if err != nil {
		return nil, nil, err
	}
	if recovery != nil && !slices.ContainsFunc(members, sameKeyAs(recovery)) {
		members = append(members, recovery)
	}
	creator := members[0]
	if _, err := creator.SigningKey(time.Now()); err != nil {
		return nil, nil, unusableError(err)
	}
	self := newIdentity(newGnuPG(o.Passphrase))
	self.fingerprint, self.inAgent = creator.Fingerprint(), o.GPG != ""
	record := &ledger.Record{Author: self.fingerprint, HideNames: o.HideNames, AllowUnsigned: o.AllowUnsigned}
	_, _ = rand.Read(record.Nonce[:]) // it never fails

	var acting *cert.Unlocked // the creator's key, or its delegate
	var seats []seat
	for _, c := range members {
		if err := checkNewMember(withKnown(c, known)); err != nil {
			return nil, nil, err
		}
		s := newSeat(c, known)
		record.Add = append(record.Add, c.Bytes())
		if c == creator && self.inAgent || c != recovery && mayUseAgent(s, known) {
			delegation, u, err := newDelegate(s)
			if err != nil {
				return nil, nil, err
			}
			record.Delegates, s.delegate = append(record.Delegates, delegation), u.Public()
			if c == creator {
				acting = u
			}
		}
		seats = append(seats, s)
	}
	if !self.inAgent {
		if acting, err = unlock(creator, o.Passphrase); err != nil {
			return nil, nil, err
		}
	}
	self.hold(acting)
	if !self.inAgent && !self.opens(seats[0]) {
		return nil, nil, self.lockout(seats[0], known)
	}
	self.holdUnprotected(known)
	signer, err := acting.Signer(time.Now())
	if err != nil {
		return nil, nil, unusableError(err)
	}
	if o.HideNames {
		if record.Names, err = newNameShare(newNameKey(), seats, signer); err != nil {
			return nil, nil, err
		}
	}
	if self.inAgent {
		return self, record, self.signInAgent(ctx, record)
	}
	return self, record, record.Sign(signer, time.Now())
}
