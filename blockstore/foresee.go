package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/keys"
)

// Few programs look at what close returns, so whatever is bound to make a save
// fail must fail the open or the write.

func (v *Vault) writable() error {
	if v.readOnly != "" {
		return withErrno(syscall.EROFS, fmt.Errorf("the vault is read-only: %s", v.readOnly))
	}
	if err := v.lastView().roster.CheckWrite(); err != nil { // the role has changed since
		return withErrno(syscall.EROFS, err)
	}
	if v.closing.Load() {
		return nil
	}
	return v.inPlace(v.folder.Check())
}

// inPlace takes the outcome of a look at the vault's path. It fails, and tells
// the log and Status why, if the vault is no longer there.
func (v *Vault) inPlace(lost error) error {
	if lost == nil {
		return nil
	}
	v.report(".", "cannot write", lost)
	return withErrno(syscall.EROFS, lost)
}

// sameVault returns a test of whether the folder at the vault's path is still this vault.
func sameVault(access *keys.Access, first *keys.Roster) func() error {
	if !first.Plain {
		return func() error {
			_, err := access.Roster() // it reads the log by its path, and knows the first record
			if err != nil {
				cause, _, _ := strings.Cut(err.Error(), "\n")
				return errors.New(cause)
			}
			return nil
		}
	}
	list := filepath.Join(access.Dir(), ".gpg-id")
	readList := func() []byte {
		if info, err := os.Stat(list); err != nil || !info.Mode().IsRegular() {
			return nil
		}
		data, _ := os.ReadFile(list) // an unreadable one matches nothing
		return data
	}
	recipients := readList()
	return func() error {
		if len(recipients) == 0 || !bytes.Equal(readList(), recipients) {
			return errors.New("no .gpg-id shows that it is the same folder")
		}
		return nil
	}
}

// canReplace fails if a new version of the stored file of n could not be installed.
func (v *Vault) canReplace(n *node) error {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	s, err := v.locate(n)
	if err != nil { // it is new or removed, or else opening it reports this
		return nil //nolint:nilerr // see above
	}
	defer s.in.Close()
	return v.canInstall(s.dir, s.in, s.stored)
}

// canInstall fails if no message could be stored in the directory parent, which
// is open as dir: in place of the entry stored, or if that is empty as a new one.
func (v *Vault) canInstall(parent *node, dir *backing.Dir, stored string) error {
	what, err := "its stored directory", dir.CanInstall(stored)
	if err == nil {
		what, err = filepath.Join(v.Dir(), v.work.path), v.work.usable()
	}
	if err == nil {
		return nil
	}
	v.report(filepath.Join(".", v.tree.path(parent)), "cannot write to "+what, err)
	return storageError(err)
}
