// Package keyring stores the user's keys and certificates, and finds the one that
// a name stands for.
//
// A [Store] is a directory with one armored file for each certificate. Reading
// takes no lock. A change locks the directory, merges with what is stored and
// replaces the file atomically, so no secret or revocation is ever lost.
//
// A name is matched whole against fingerprints, key IDs, user IDs and mail
// addresses. [Store.Resolve] looks in the store, then for a file of that name,
// then in GnuPG's keyring.
package keyring

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/durable"
)

// Store is the path of a keyring's directory, which need not exist yet.
type Store string

var keyFileName = regexp.MustCompile(`^([0-9A-F]{40}|[0-9A-F]{64})(\.extended)?\.asc$`)

// Path returns the file that holds the key with this fingerprint.
func (s Store) Path(fingerprint string) string { return filepath.Join(string(s), fingerprint+".asc") }

// extendedPath takes the place of Path for a key that the first release cannot
// read, such as one of version 5. That release refuses a whole keyring for one
// such file, but overlooks files with other names.
func (s Store) extendedPath(fingerprint string) string { return s.Path(fingerprint + ".extended") }

// All returns the whole keyring, oldest first. Revocations by designated revokers
// in the keyring have been checked.
func (s Store) All() ([]*cert.Cert, error) {
	entries, err := os.ReadDir(string(s))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot read the keyring: %w", err)
	}
	var certs []*cert.Cert
	seen := map[string]bool{}
	for _, entry := range entries {
		name := keyFileName.FindStringSubmatch(entry.Name())
		if name == nil || seen[name[1]] {
			continue
		}
		seen[name[1]] = true
		c, err := s.read(name[1])
		if err != nil {
			return nil, err
		}
		if c != nil {
			certs = append(certs, c)
		}
	}
	for i, c := range certs {
		certs[i] = c.WithRevokers(certs)
	}
	slices.SortStableFunc(certs, func(a, b *cert.Cert) int { return a.Primary().CreationTime.Compare(b.Primary().CreationTime) })
	return certs, nil
}

// Own returns the certificates that have secret keys, still locked.
func (s Store) Own() ([]*cert.Cert, error) {
	certs, err := s.All()
	return slices.DeleteFunc(certs, func(c *cert.Cert) bool { return !c.HasSecret() }), err
}

// read returns nil if the keyring lacks the key. The key has both of its files if
// an update was interrupted, or if the first release has imported it again.
func (s Store) read(fingerprint string) (*cert.Cert, error) {
	ordinary, err := readStored(s.Path(fingerprint), fingerprint)
	if err != nil {
		return nil, err
	}
	extended, err := readStored(s.extendedPath(fingerprint), fingerprint)
	if err != nil || ordinary == nil || extended == nil {
		return cmp.Or(ordinary, extended), err
	}
	return ordinary.Merge(extended)
}

// readStored returns nil if there is no such file. A damaged file is an error
// and is never overwritten, since it may be the only copy of a secret.
func readStored(path, fingerprint string) (*cert.Cert, error) {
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

// Update replaces a key with the result of change, whose argument is nil if the
// key is new. It returns the same pointer twice if nothing changed. It holds the
// keyring's lock, so two commands cannot lose each other's work.
func (s Store) Update(fingerprint string, change func(old *cert.Cert) (*cert.Cert, error)) (old, now *cert.Cert, err error) {
	lock, err := s.lock()
	if err != nil {
		return nil, nil, fmt.Errorf("cannot write the keyring: %w", err)
	}
	defer lock.Close()
	if old, err = s.read(fingerprint); err != nil {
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
	// The merged key may exceed a limit although each copy was within it.
	if _, err := cert.ParseOne(data); err != nil {
		return nil, nil, err
	}
	if err := s.write(fingerprint, data); err != nil {
		return nil, nil, fmt.Errorf("cannot write the keyring: %w", err)
	}
	return old, now, nil
}

// write stores a key under the name that suits it, and removes the other name.
func (s Store) write(fingerprint string, data []byte) error {
	path, other := s.Path(fingerprint), s.extendedPath(fingerprint)
	if _, err := cert.ParseLogged(data); err != nil { // those are the first release's rules
		path, other = other, path
	}
	if err := cmp.Or(keepUnreadable(path), keepUnreadable(other)); err != nil {
		return err
	}
	if err := durable.WriteFile(path, data); err != nil {
		return err
	}
	if err := os.Remove(other); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Merge merges c into the stored copy. Secrets that are already stored are kept.
func (s Store) Merge(c *cert.Cert) (old, now *cert.Cert, err error) {
	return s.Update(c.Fingerprint(), func(old *cert.Cert) (*cert.Cert, error) { return cmp.Or(old, c).Merge(c) })
}

func (s Store) lock() (*os.File, error) {
	if err := durable.MkdirAll(string(s)); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(string(s), ".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// A file system without locks is no reason to refuse.
	for errors.Is(syscall.Flock(int(f.Fd()), syscall.LOCK_EX), syscall.EINTR) {
		continue
	}
	return f, nil
}

// keepUnreadable copies a key's file before it is replaced, if the file also holds
// a key that we cannot read and so would not write back.
func keepUnreadable(path string) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if file, err := cert.ParseFile(data); err == nil && len(file.Skipped) == 0 {
		return nil
	}
	return durable.CreateFile(path+".set-aside-"+strings.ToLower(rand.Text()[:8]), data)
}
