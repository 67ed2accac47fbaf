package report

import (
	"errors"
	"strings"
	"syscall"

	"pgpfs/keys"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// A Problem is something wrong with one file, or with the vault if Path is empty.
type Problem struct {
	Path   string
	Kind   string // one of those below
	Detail string
	// Fix is the shell command that mends it, if there is one.
	Fix      string
	Repaired bool
}

// The kinds of Problem. Scripts see them in JSON, so they never change.
const (
	KindDamaged     = "damaged"
	KindUnsigned    = "unsigned"
	KindNoKey       = "no-key"
	KindUnsupported = "unsupported"
	KindForeign     = "foreign"
	KindStale       = "stale"
	KindName        = "name"
	KindConflict    = "conflict"
	KindLeftover    = "leftover"
	KindJournal     = "journal"
	KindMembership  = "membership"
	KindExists      = "exists"
	KindSymlink     = "symlink"
	KindError       = "error"
)

// Problem describes an error met at path, with its fix if there is one.
func (l *Log) Problem(path string, err error) Problem {
	p := Problem{Path: path, Kind: KindError, Detail: err.Error()}
	switch {
	case lacksMemberSignature(err) || errors.Is(err, keys.ErrNotMember):
		p.Kind, p.Fix = KindUnsigned, l.Command("adopt", path)
	case errors.Is(err, ErrForeign):
		p.Kind, p.Fix = KindForeign, l.Command("adopt", path)
	case errors.Is(err, openpgp.ErrNoKey):
		p.Kind, p.Fix = KindNoKey, l.Command("rekey")
		p.Detail += "; a member who can read it must run the fix"
	case errors.Is(err, openpgp.ErrCorrupt):
		p.Kind, p.Fix = KindDamaged, l.Command("export --salvage", "DEST")
		p.Detail += "; let a sync finish or restore it from a backup, or else save what is left"
	case errors.Is(err, openpgp.ErrUnsupported) || errors.Is(err, openpgp.ErrLimit):
		p.Kind = KindUnsupported
	case errors.Is(err, syscall.EEXIST):
		p.Kind, p.Detail = KindExists, "left alone, since something else is already there under that name"
	}
	return p
}

// Command returns the pgpfs command line that applies verb to the vault.
func (l *Log) Command(verb string, operands ...string) string {
	words := []string{"pgpfs", verb}
	for _, word := range append([]string{l.vault}, operands...) {
		if word == "" || strings.HasPrefix(word, "-") {
			word = "./" + word
		}
		words = append(words, quote.Shell(word))
	}
	return strings.Join(words, " ")
}
