package workdir

import (
	"slices"
	"strings"
)

const prefix = ".pgpfs-"

// A Role is what a work file is for, and the ending of its name.
type Role string

// The roles. docs/format.md describes each, under "Work files".
const (
	Temp    Role = "tmp"
	Journal Role = "journal"
	Base    Role = "base"    // the version that a journal applies to, or an intent replaces
	Intent  Role = "intent"  // a message that is to take over all names of a file
	Damaged Role = "damaged" // a journal that could be replayed only in part
	Rescue  Role = "rescue"  // changes that must not replace the stored version
	Ending  Role = "ending"  // the bytes that complete a stream
	Stream  Role = "stream"  // the message that a rescue or an ending builds on
)

// recoveryOrder lists all roles. A rescue file may need the version that a journal replaces.
var recoveryOrder = []Role{Intent, Rescue, Ending, Journal, Base, Stream, Temp, Damaged}

// A Place is where a work file is.
type Place uint8

const (
	// InVault is the vault's own work directory.
	InVault Place = iota
	// InStateDir is the user's state directory, for rescue files that the vault cannot take.
	InStateDir
)

// A File is named .pgpfs-MACHINE-PROCESS-TAG.ROLE, so that a crashed process's
// files can be told from those of a live one or of another machine.
type File struct {
	Machine, Process, Tag string
	Role                  Role
	Place                 Place
}

// Parse returns the work file with the given name, if that is the name of one.
func Parse(name string) (File, bool) {
	rest, isOurs := strings.CutPrefix(name, prefix)
	stem, ending, _ := strings.Cut(rest, ".")
	parts := strings.SplitN(stem, "-", 3)
	if !isOurs || len(parts) != 3 || !slices.Contains(recoveryOrder, Role(ending)) {
		return File{}, false
	}
	return File{Machine: parts[0], Process: parts[1], Tag: parts[2], Role: Role(ending)}, true
}

// Name returns the file's name in its directory.
func (f File) Name() string {
	return prefix + f.Machine + "-" + f.Process + "-" + f.Tag + "." + string(f.Role)
}

// As returns the file that belongs with f and has another role.
func (f File) As(r Role) File {
	if f.Role = r; r == Stream { // it is on its way to becoming the stored file
		f.Place = InVault
	}
	return f
}

// Companion returns the message that f, which holds changes, builds on or replaces.
func (f File) Companion() File {
	if f.Role == Rescue || f.Role == Ending {
		return f.As(Stream)
	}
	return f.As(Base)
}

// IsJournal reports whether f has the format of a journal.
func (f File) IsJournal() bool { return f.Role == Journal || f.Role == Rescue || f.Role == Ending }

// HoldsChanges reports whether removing f could lose data.
func (f File) HoldsChanges() bool { return f.IsJournal() || f.Role == Intent }
