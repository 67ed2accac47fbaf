// Package exit defines the exit codes and maps errors to them.
//
// Commands return errors and never exit. An error made by Errorf carries its own
// code. Any other error is looked up in a table of the errors that the library
// packages export, and gets the code Failure if it matches none.
package exit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"pgpfs/fs"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// Code tells scripts why a command failed. The numbers never change.
type Code int

// The exit codes. The table below gives their meanings.
const (
	OK             Code = 0
	Failure        Code = 1
	Usage          Code = 2
	Passphrase     Code = 3
	NeedPassphrase Code = 4
	NoKey          Code = 5
	NotMember      Code = 6
	UnusableKey    Code = 7
	NotVault       Code = 8
	VaultExists    Code = 9
	Tampered       Code = 10
	Corrupt        Code = 11
	Unsigned       Code = 12
	Unsupported    Code = 13
	MountPoint     Code = 14
	NoFUSE         Code = 15
	Busy           Code = 16
	NotStored      Code = 17
	Problems       Code = 18
	Role           Code = 19
	Interrupted    Code = 130
)

var (
	// ErrInterrupted means that a signal or the end of input stopped the command.
	ErrInterrupted = errors.New("interrupted")
	// ErrReported stands for an error that another process has already printed.
	ErrReported = errors.New("already reported")
)

// table maps errors to codes. The first row that matches wins.
var table = []struct {
	code    Code
	meaning string
	causes  []error
}{
	{OK, "success", nil},
	{Failure, "any other failure, such as an I/O error or a missing file", nil},
	{Usage, "wrong arguments or flags, or an ambiguous WHO", []error{keys.ErrAmbiguous}},
	{Passphrase, "wrong passphrase", []error{keys.ErrPassphrase}},
	{NeedPassphrase, "a passphrase is needed and there is no way to get one", []error{keys.ErrNeedPassphrase}},
	{NotMember, "none of your keys is a member of the vault", []error{keys.ErrNotMember}},
	{NoKey, "no key fits", []error{keys.ErrNoKey}},
	{UnusableKey, "a key is expired, revoked or unfit for the job", []error{keys.ErrUnusableKey, keys.ErrNoRecipients}},
	{NotVault, "not a vault, or a vault of a later format", []error{keys.ErrNotVault, keys.ErrFormat}},
	{VaultExists, "the vault already exists", []error{keys.ErrVaultExists}},
	{Tampered, "the membership log was damaged or tampered with", []error{keys.ErrTampered}},
	{Corrupt, "a message is damaged or forged", []error{openpgp.ErrCorrupt}},
	{Unsigned, "a message is unsigned, or its signer is unknown", []error{openpgp.ErrUnsigned, openpgp.ErrUnknownSigner}},
	{Unsupported, "a message uses an unsupported feature or exceeds a limit", []error{openpgp.ErrUnsupported, openpgp.ErrLimit}},
	{MountPoint, "the mount point cannot be used, or is not mounted", nil},
	{NoFUSE, "FUSE is missing or does not permit the mount", nil},
	{Busy, "the mount is in use", []error{fs.ErrBusy}},
	{NotStored, "some changes could not be stored", nil},
	{Problems, "the command ran to its end and listed problems", nil},
	{Role, "your role in the vault does not allow it", []error{keys.ErrRole}},
	{Interrupted, "interrupted", []error{ErrInterrupted, context.Canceled}},
}

// codedError is an error whose exit code is known where it arises.
type codedError struct {
	code Code
	err  error
}

func (e *codedError) Error() string { return e.err.Error() }
func (e *codedError) Unwrap() error { return e.err }

// Errorf is fmt.Errorf with an exit code. The first line of the text names the
// cause, and any further lines say what to do about it.
func Errorf(code Code, format string, args ...any) error {
	return &codedError{code, fmt.Errorf(format, args...)}
}

// Usagef is Errorf with the code Usage.
func Usagef(format string, args ...any) error {
	return Errorf(Usage, format, args...)
}

// CodeOf returns the exit code for err, which is OK for nil.
func CodeOf(err error) Code {
	if err == nil {
		return OK
	}
	if coded, ok := errors.AsType[*codedError](err); ok {
		return coded.code
	}
	for _, row := range table {
		for _, cause := range row.causes {
			if errors.Is(err, cause) {
				return row.code
			}
		}
	}
	return Failure
}

// Help describes every code, for the help text and the man page.
func Help() string {
	lines := make([]string, 0, len(table))
	for _, row := range table {
		lines = append(lines, fmt.Sprintf("    %3d  %s", row.code, row.meaning))
	}
	slices.Sort(lines)
	return "Every command exits with one of these codes:\n\n" + strings.Join(lines, "\n")
}
