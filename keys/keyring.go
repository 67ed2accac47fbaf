package keys

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// A Key describes a certificate. Its user IDs are other people's bytes: escape
// them before printing.
type Key struct {
	Fingerprint string   // upper-case hex
	UserID      string   // the primary one
	UserIDs     []string // all that are not revoked
	Algorithm   string   // for signing and for encryption, as in "ed25519+cv25519"
	Created     time.Time
	Expires     time.Time // zero for never
	Revoked     bool
	Secret      bool // the keyring has secret keys for it
	Protected   bool // they all have a passphrase
	SEIPDv2     bool // it asks for the encryption of RFC 9580, which GnuPG cannot read
}

func describeKey(c *cert.Cert) Key {
	k := Key{
		Fingerprint: c.Fingerprint(), UserID: c.UserID(), UserIDs: c.UserIDs(),
		Algorithm: algorithmName(c.Primary()), Created: c.Primary().CreationTime, Expires: c.Expires(),
		Revoked: c.Revoked(), Secret: c.HasSecret(), Protected: c.Protected() && !c.Exposed(), SEIPDv2: c.SEIPDv2(),
	}
	if subkey, _ := c.EncryptionKey(time.Now()); subkey != nil && subkey.IsSubkey {
		k.Algorithm += "+" + algorithmName(subkey)
	}
	return k
}

func algorithmName(k *packet.PublicKey) string {
	bits, _ := k.BitLength()
	curve, _ := k.Curve()
	switch k.PubKeyAlgo {
	case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSAEncryptOnly, packet.PubKeyAlgoRSASignOnly:
		return fmt.Sprint("rsa", bits)
	case packet.PubKeyAlgoDSA:
		return fmt.Sprint("dsa", bits)
	case packet.PubKeyAlgoElGamal:
		return fmt.Sprint("elg", bits)
	case packet.PubKeyAlgoEdDSA, packet.PubKeyAlgoEd25519, packet.PubKeyAlgoEd448:
		return strings.Replace(string(curve), "Curve", "ed", 1)
	case packet.PubKeyAlgoX25519, packet.PubKeyAlgoX448:
		return strings.Replace(string(curve), "Curve", "x", 1)
	case packet.PubKeyAlgoECDH, packet.PubKeyAlgoECDSA:
		return strings.ToLower(strings.Replace(string(curve), "Curve", "cv", 1))
	case packet.PubKeyAlgoMlkem768X25519:
		return "mlkem768-x25519"
	case packet.PubKeyAlgoMlkem1024X448:
		return "mlkem1024-x448"
	case packet.PubKeyAlgoMldsa65Ed25519:
		return "mldsa65-ed25519"
	case packet.PubKeyAlgoMldsa87Ed448:
		return "mldsa87-ed448"
	case packet.PubKeyAlgoSlhdsaShake128s, packet.PubKeyAlgoSlhdsaShake128f, packet.PubKeyAlgoSlhdsaShake256s:
		return "slhdsa"
	}
	return fmt.Sprint("algorithm", k.PubKeyAlgo)
}

// List returns the keyring: the user's own keys first, each group oldest first.
func (h *Home) List() ([]Key, error) {
	certs, err := h.certificates()
	if err != nil {
		return nil, err
	}
	var own, others []Key
	for _, c := range certs {
		if c.HasSecret() {
			own = append(own, describeKey(c))
		} else {
			others = append(others, describeKey(c))
		}
	}
	return append(own, others...), nil
}

// The keyring is one armored file per certificate, named by its fingerprint.
var keyFileName = regexp.MustCompile(`^([0-9A-F]{40}|[0-9A-F]{64})\.asc$`)

func (h *Home) keyPath(fingerprint string) string { return filepath.Join(h.keyDir, fingerprint+".asc") }

// certificates returns the whole keyring, oldest first.
func (h *Home) certificates() ([]*cert.Cert, error) {
	entries, err := os.ReadDir(h.keyDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot read the keyring: %w", err)
	}
	var certs []*cert.Cert
	for _, entry := range entries {
		name := keyFileName.FindStringSubmatch(entry.Name())
		if name == nil {
			continue
		}
		c, err := h.storedKey(name[1])
		if err != nil {
			return nil, err
		}
		if c != nil {
			certs = append(certs, c)
		}
	}
	slices.SortStableFunc(certs, func(a, b *cert.Cert) int { return a.Primary().CreationTime.Compare(b.Primary().CreationTime) })
	return certs, nil
}

// ownKeys returns the certificates that have secret keys, still locked.
func (h *Home) ownKeys() ([]*cert.Cert, error) {
	certs, err := h.certificates()
	return slices.DeleteFunc(certs, func(c *cert.Cert) bool { return !c.HasSecret() }), err
}

// storedKey returns nil if the keyring lacks the key. A damaged file is an error
// and is never overwritten, since it may be the only copy of a secret.
func (h *Home) storedKey(fingerprint string) (*cert.Cert, error) {
	path := h.keyPath(fingerprint)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the keyring: %w", err)
	}
	c, err := cert.ParseOne(data)
	if err == nil && c.Fingerprint() != fingerprint {
		err = fmt.Errorf("it holds another key, %s", c)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w\nmove that file out of the keyring, then import a good copy", path, err)
	}
	return c, nil
}

// updateKey stores what change makes of a key, which is nil if it is new. It
// holds the keyring's lock, so two commands cannot lose each other's work.
func (h *Home) updateKey(fingerprint string, change func(old *cert.Cert) (*cert.Cert, error)) (old, now *cert.Cert, err error) {
	lock, err := h.lockKeyring()
	if err != nil {
		return nil, nil, fmt.Errorf("cannot write the keyring: %w", err)
	}
	defer lock.Close()
	if old, err = h.storedKey(fingerprint); err != nil {
		return nil, nil, err
	}
	if now, err = change(old); err != nil {
		return nil, nil, err
	}
	if old != nil && bytes.Equal(old.SecretBytes(), now.SecretBytes()) {
		return old, old, nil
	}
	data := now.Armor()
	if now.HasSecret() {
		data = now.SecretArmor()
	}
	// Merged copies can pass a limit that each of them kept.
	if _, err := cert.ParseOne(data); err != nil {
		return nil, nil, err
	}
	if err := writeFileDurably(h.keyPath(fingerprint), data); err != nil {
		return nil, nil, fmt.Errorf("cannot write the keyring: %w", err)
	}
	return old, now, nil
}

// mergeKey adds what c knows to the keyring. Secrets that are there stay.
func (h *Home) mergeKey(c *cert.Cert) (old, now *cert.Cert, err error) {
	return h.updateKey(c.Fingerprint(), func(old *cert.Cert) (*cert.Cert, error) { return cmp.Or(old, c).Merge(c) })
}

func (h *Home) lockKeyring() (*os.File, error) {
	if err := makeDirDurably(h.keyDir); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(h.keyDir, ".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// A file system without locks is no reason to refuse.
	for errors.Is(syscall.Flock(int(f.Fd()), syscall.LOCK_EX), syscall.EINTR) {
		continue
	}
	return f, nil
}
