// Package vaultkeys creates and unlocks vaults on behalf of a command, and shows
// their members.
//
// The commands that mount and those that work without a mount both go through it,
// so they tell the user the same things: who the members are when a vault is made
// or first used on this machine, and whose key is about to expire.
package vaultkeys

import (
	"context"
	"slices"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// AllowUnsignedUsage is the help text of --allow-unsigned.
const AllowUnsignedUsage = "also accept files that no member signed, and plain folders of .gpg files"

// Unlock opens the keys of a vault. It shows the members on first use, and
// warns of keys that expire.
func Unlock(ctx context.Context, con *cli.Console, dir string, o keys.OpenOptions) (*keys.Access, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	o.FirstUse = NoteFirstUse(con, dir)
	ctx, release := cli.CatchInterrupts(ctx)
	defer release()
	access, err := home.Open(ctx, dir, o)
	if ctx.Err() != nil {
		return nil, exit.ErrInterrupted
	} else if err != nil {
		return nil, err
	}
	roster, err := access.Roster()
	if err != nil {
		return nil, err
	}
	WarnOfExpiry(con, roster)
	return access, nil
}

// Create makes dir a vault, and tells the user its members and its format.
func Create(ctx context.Context, con *cli.Console, home *keys.Home, dir string, o keys.CreateOptions) error {
	access, err := home.Create(ctx, dir, o)
	if err != nil {
		return err
	}
	roster, err := access.Roster()
	if err != nil {
		return err
	}
	con.Notef("Made the vault %s for:", dir)
	NoteMembers(con, roster)
	if roster.HideNames {
		con.Notef("Names of files and directories are hidden.")
	} else {
		con.Notef("Names of files and directories are visible in the vault (--hide-names encrypts them).")
	}
	to, err := roster.Recipients(".")
	if err == nil && !slices.ContainsFunc(to, func(r openpgp.Recipient) bool { return !r.SEIPDv2 }) {
		con.Notef("Files will be in the format of RFC 9580 (SEIPD v2), which GnuPG cannot read.")
	}
	if o.RecoveryKey != "" {
		con.Notef("The recovery key in %s opens every file. Keep it offline.", o.RecoveryKey)
	}
	if warning, _ := blockstore.PlaintextWarning(ctx, access.Dir()); warning != "" { // the vault is made in any case
		con.Warnf("%s", warning)
	}
	WarnOfExpiry(con, roster)
	return nil
}
