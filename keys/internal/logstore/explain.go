package logstore

import (
	"errors"
	"fmt"
	"os"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/quote"
)

// IsAbsent reports whether err says that there is no log, and no pin expects one.
func IsAbsent(err error) bool {
	trouble, ok := errors.AsType[*TroubleError](err)
	return ok && trouble.Trouble == Absent
}

// Explain words a [TroubleError] for the user, with what to do about it. It
// returns any other error as it is.
func (p Location) Explain(err error) error {
	trouble, ok := errors.AsType[*TroubleError](err)
	if !ok {
		return err
	}
	dir := p.Name()
	word := quote.Shell(dir)
	repair := fmt.Sprintf("to put back what this machine has seen, run: pgpfs fsck --repair %s", word)
	accept := fmt.Sprintf("to accept what is there, and only if you know why it changed, run: pgpfs trust %s", word)
	salvage := fmt.Sprintf("to copy the files out without the log, run: pgpfs export --salvage --allow-unsigned %s DEST", word)
	switch trouble.Trouble {
	case Absent:
		if _, err := os.Stat(dir); err != nil {
			return fault.Explain(fault.ErrNotVault, "%s is not a vault: it does not exist\nto make one, run: pgpfs init %s", dir, word)
		}
		return fault.Explain(fault.ErrNotVault, "%s is not a vault: %v\nto make it one, run: pgpfs init %s\n"+
			"to use a plain folder of .gpg files, add --allow-unsigned to mount, cat, who, export or fsck", dir, trouble, word)
	case Unfinished:
		return fault.Explain(fault.ErrFormat, "%s is not a whole vault: %v\nwait for it to be copied in full, "+
			"or run 'pgpfs fsck --repair' on a machine that has used it\n%s", dir, trouble, salvage)
	case LaterFormat:
		return fault.Explain(fault.ErrFormat, "cannot read the vault %s: %v\ninstall a newer pgpfs", dir, trouble)
	case Ambiguous:
		return fault.Explain(fault.ErrTampered, "the membership log of %s cannot be trusted: %v\n"+
			"run 'pgpfs fsck --repair' on a machine that has used the right one", dir, trouble)
	case Deleted, Redirected:
		if Vacant(dir) {
			return fault.Explain(fault.ErrNotVault, "%s is not a vault: it is empty or missing, though this machine has seen one there\n"+
				"if it is on a drive or share, connect that; if you deleted it, make a new one with: pgpfs init %s", dir, word)
		}
		if trouble.Trouble == Redirected { // a repair would write into whatever the link names
			repair = "if you did not make that link, remove it and put the vault back"
		}
	case Damaged:
		accept += "\n" + salvage
	case Overturned:
		repair = fmt.Sprintf("if a removed member wrote it, end their access to the storage, then run: pgpfs fsck --repair %s", word)
	}
	return fault.Explain(fault.ErrTampered, "the membership log of %s cannot be trusted: %v\n%s\n%s", dir, trouble, repair, accept)
}

// PinError words a failure to write a pin. It returns nil for nil.
func PinError(err error) error {
	if err != nil {
		return fmt.Errorf("cannot pin the member list: %w\nset PGPFS_HOME to a directory that you can write", err)
	}
	return nil
}
