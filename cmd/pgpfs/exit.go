package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/fs"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// exitCode tells scripts why a command failed. The numbers never change.
type exitCode int

const (
	exitOK             exitCode = 0
	exitFailure        exitCode = 1
	exitUsage          exitCode = 2
	exitPassphrase     exitCode = 3
	exitNeedPassphrase exitCode = 4
	exitNoKey          exitCode = 5
	exitNotMember      exitCode = 6
	exitUnusableKey    exitCode = 7
	exitNotVault       exitCode = 8
	exitVaultExists    exitCode = 9
	exitTampered       exitCode = 10
	exitCorrupt        exitCode = 11
	exitUnsigned       exitCode = 12
	exitUnsupported    exitCode = 13
	exitMountPoint     exitCode = 14
	exitNoFUSE         exitCode = 15
	exitBusy           exitCode = 16
	exitNotStored      exitCode = 17
	exitProblems       exitCode = 18
	exitInterrupted    exitCode = 130
)

var (
	errInterrupted = errors.New("interrupted")
	// errReported stands for an error that the daemon has already printed.
	errReported = errors.New("already reported")
)

// exitCodes is the one table of causes. The first row that matches wins.
var exitCodes = []struct {
	code    exitCode
	meaning string
	causes  []error
}{
	{exitOK, "success", nil},
	{exitFailure, "any other failure, such as an I/O error or a missing file", nil},
	{exitUsage, "wrong arguments or flags, or an ambiguous WHO", []error{keys.ErrAmbiguous}},
	{exitPassphrase, "wrong passphrase", []error{keys.ErrPassphrase}},
	{exitNeedPassphrase, "a passphrase is needed and there is no way to get one", []error{keys.ErrNeedPassphrase}},
	{exitNotMember, "none of your keys is a member of the vault", []error{keys.ErrNotMember}},
	{exitNoKey, "no key fits", []error{keys.ErrNoKey}},
	{exitUnusableKey, "a key is expired, revoked or unfit for the job", []error{keys.ErrUnusableKey, keys.ErrNoRecipients}},
	{exitNotVault, "not a vault, or a vault of a later format", []error{keys.ErrNotVault, keys.ErrFormat}},
	{exitVaultExists, "the vault already exists", []error{keys.ErrVaultExists}},
	{exitTampered, "the membership log was damaged or tampered with", []error{keys.ErrTampered}},
	{exitCorrupt, "a message is damaged or forged", []error{openpgp.ErrCorrupt}},
	{exitUnsigned, "a message is unsigned, or its signer is unknown", []error{openpgp.ErrUnsigned, openpgp.ErrUnknownSigner}},
	{exitUnsupported, "a message uses an unsupported feature or exceeds a limit", []error{openpgp.ErrUnsupported, openpgp.ErrLimit}},
	{exitMountPoint, "the mount point cannot be used, or is not mounted", nil},
	{exitNoFUSE, "FUSE is missing or does not permit the mount", nil},
	{exitBusy, "the mount is in use", []error{fs.ErrBusy}},
	{exitNotStored, "some changes could not be stored", nil},
	{exitProblems, "the command ran to its end and listed problems", nil},
	{exitInterrupted, "interrupted", []error{errInterrupted, context.Canceled}},
}

// codedError is an error whose exit code is known where it arises.
type codedError struct {
	code exitCode
	err  error
}

func (e *codedError) Error() string { return e.err.Error() }
func (e *codedError) Unwrap() error { return e.err }

// failf is fmt.Errorf with an exit code. Lines after the first are hints.
func failf(code exitCode, format string, args ...any) error {
	return &codedError{code, fmt.Errorf(format, args...)}
}

func usagef(format string, args ...any) error {
	return failf(exitUsage, format, args...)
}

func exitCodeOf(err error) exitCode {
	if err == nil {
		return exitOK
	}
	if coded, ok := errors.AsType[*codedError](err); ok {
		return coded.code
	}
	for _, row := range exitCodes {
		for _, cause := range row.causes {
			if errors.Is(err, cause) {
				return row.code
			}
		}
	}
	return exitFailure
}

// report prints err, if there is one, and returns its exit code.
func (a *app) report(err error) exitCode {
	code := exitCodeOf(err)
	if err == nil || errors.Is(err, errReported) {
		return code
	}
	text := strings.TrimSpace(err.Error())
	if errors.Is(err, context.Canceled) {
		text = strings.ReplaceAll(text, context.Canceled.Error(), errInterrupted.Error())
	}
	if code == exitNeedPassphrase && !strings.Contains(text, "passphrase-") {
		text += "\nuse a terminal, --passphrase-file F or --passphrase-cmd CMD"
	}
	// Indenting keeps a newline in a name from passing for a message of ours.
	prefix := "pgpfs: "
	for line := range strings.SplitSeq(text, "\n") {
		a.notef("%s%s", prefix, line)
		prefix = "  "
	}
	return code
}

func exitCodesTopic() *cobra.Command {
	lines := make([]string, 0, len(exitCodes))
	for _, row := range exitCodes {
		lines = append(lines, fmt.Sprintf("    %3d  %s", row.code, row.meaning))
	}
	slices.Sort(lines)
	return &cobra.Command{
		Use:   "exit-codes",
		Short: "What the exit codes mean",
		Long:  "Every command exits with one of these codes:\n\n" + strings.Join(lines, "\n"),
	}
}
