// Package vaulttest gives the tests of blockstore's parts an open vault, without a mount.
package vaulttest

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"pgpfs/blockstore"
	"pgpfs/keys"
)

// Must ends the test if err is set.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A Vault is a new user's new vault. It is closed when the test ends.
type Vault struct {
	*blockstore.Vault
	Access *keys.Access
	t      testing.TB
}

// New makes and opens a vault.
func New(t testing.TB) *Vault {
	t.Helper()
	root := t.TempDir()
	home := keys.OpenHomeAt(root + "/home")
	_, err := home.Generate(keys.GenerateOptions{UserID: "A <a@example.org>", NoPassphrase: true})
	Must(t, err)
	_, err = home.Create(t.Context(), root+"/vault", keys.CreateOptions{})
	Must(t, err)
	v := &Vault{t: t}
	v.Access, err = home.Open(t.Context(), root+"/vault", keys.OpenOptions{})
	Must(t, err)
	v.Vault, err = blockstore.Open(v.Access, blockstore.Options{})
	Must(t, err)
	t.Cleanup(func() { Must(t, v.Close()) })
	return v
}

// Open opens a file at the top, and creates it if it is missing.
func (v *Vault) Open(name string, flags int) (h *blockstore.Handle) {
	v.t.Helper()
	attr, err := v.Lookup(blockstore.Root, name)
	if errors.Is(err, syscall.ENOENT) {
		h, _, err = v.Create(blockstore.Root, name, 0o644, blockstore.Owner{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())})
	} else if err == nil {
		h, err = v.OpenFile(v.t.Context(), attr.ID, flags)
	}
	Must(v.t, err)
	return h
}

// Put gives a file at the top a new content.
func (v *Vault) Put(name string, content []byte) {
	v.t.Helper()
	h := v.Open(name, os.O_WRONLY|os.O_TRUNC)
	_, err := h.WriteAt(content, 0)
	Must(v.t, errors.Join(err, h.Close()))
}
