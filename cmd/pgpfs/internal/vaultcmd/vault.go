// Package vaultcmd implements the commands that work on a vault without a mount,
// such as init, member, rekey, cat, import, export and fsck.
//
// Most of them call vaultFlags.with, which unlocks the vault, opens it with package
// blockstore, as a mount does, and closes it afterwards. Work on many files runs
// through runJob, which shows progress and stops cleanly on Ctrl-C, and ends with
// reportFindings, which lists the problems and chooses the exit code.
package vaultcmd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// vaultFlags opens a vault for a command that works without a mount.
type vaultFlags struct {
	con           *cli.Console
	passphrase    func() keys.Passphrase // one source, so that a file or command is read once
	allowUnsigned bool
	salvage       bool // see [keys.OpenOptions]
	despiteDamage bool // likewise
	// writesOnly says that the command reads no file, so that a drop member can run it.
	writesOnly bool
}

// addVaultFlags adds the passphrase flags to cmd.
func addVaultFlags(con *cli.Console, cmd *cobra.Command) *vaultFlags {
	return &vaultFlags{con: con, passphrase: sync.OnceValue(con.AddPassphraseFlags(cmd).Source)}
}

// addReaderFlags is addVaultFlags with --allow-unsigned.
func addReaderFlags(con *cli.Console, cmd *cobra.Command) *vaultFlags {
	f := addVaultFlags(con, cmd)
	cmd.Flags().BoolVar(&f.allowUnsigned, "allow-unsigned", false, vaultkeys.AllowUnsignedUsage)
	return f
}

// accessMode says whether a command may change the vault.
type accessMode bool

const reading, writing accessMode = false, true

// openVault is an open vault, its keys and its resolved path.
type openVault struct {
	*blockstore.Vault
	access *keys.Access
	dir    string
}

// with opens the vault named by arg, calls use, and closes it.
func (f *vaultFlags) with(ctx context.Context, arg string, mode accessMode, use func(openVault) error) error {
	access, dir, err := f.unlock(ctx, arg, mode)
	if err != nil {
		return err
	}
	return f.withFiles(access, dir, mode, use)
}

// unlock opens the keys of the vault named by arg, and returns its absolute path too.
func (f *vaultFlags) unlock(ctx context.Context, arg string, mode accessMode) (_ *keys.Access, dir string, err error) {
	if dir, err = mounts.Absolute(arg); err != nil {
		return nil, "", err
	}
	access, err := vaultkeys.Unlock(ctx, f.con, dir, keys.OpenOptions{
		Passphrase: f.passphrase(), AllowUnsigned: f.allowUnsigned, ReadOnly: mode == reading, Salvage: f.salvage, DespiteDamage: f.despiteDamage,
	})
	return access, dir, explainMount(dir, err)
}

// checkRole refuses a user whose role does not let them use the files in this way.
func (f *vaultFlags) checkRole(access *keys.Access, mode accessMode) error {
	roster, err := access.Roster()
	if err == nil && !f.writesOnly {
		err = roster.CheckRead()
	}
	if err == nil && mode == writing {
		err = roster.CheckWrite()
	}
	return err
}

// withFiles opens the files of an unlocked vault, calls use, and closes them.
func (f *vaultFlags) withFiles(access *keys.Access, dir string, mode accessMode, use func(openVault) error) error {
	if err := f.checkRole(access, mode); err != nil {
		return err
	}
	readOnly := mode == reading
	store, err := blockstore.Open(access, blockstore.Options{ReadOnly: readOnly, KeepLeftovers: readOnly, Log: slog.New(waitNotices{f.con})})
	if err != nil {
		return err
	}
	if reason, forced := store.ReadOnly(); forced && !readOnly {
		return errors.Join(fmt.Errorf("cannot change %s: %s", dir, reason), store.Close())
	}
	err = use(openVault{store, access, access.Dir()})
	if unstored := store.Close(); unstored != nil {
		return errors.Join(err, exit.Errorf(exit.NotStored, "not everything was stored: %w", unstored))
	}
	return err
}

// locate turns an argument into a path for blockstore. It is first taken as a
// path from the root of the vault. If there is no such file it may be a path on
// this machine that leads into a mount of the vault, or to a stored file.
func (v openVault) locate(ctx context.Context, arg string) string {
	literal := filepath.Clean("./" + arg)
	parent, name := filepath.Split(arg)
	parent, err := mounts.Resolve(parent)
	if err != nil {
		return literal
	}
	local, ok := pathInVault(v.dir, filepath.Join(parent, name))
	if !ok || local == literal {
		return literal
	}
	// An argument that starts with /, ./ or ../ is clearly a path on this machine.
	if first, _, _ := strings.Cut(arg, "/"); first == "" || first == "." || first == ".." {
		return local
	}
	if _, err := v.Describe(ctx, literal); errors.Is(err, os.ErrNotExist) {
		return local
	}
	return literal
}

// pathInVault reports whether a resolved path lies in the vault or in a mount
// of it, and returns the path from there.
func pathInVault(vault, path string) (rel string, ok bool) {
	table, _ := mounts.Read()
	if m, rel, ok := table.Containing(path); ok && m.Source == vault {
		return rel, true
	}
	return mounts.Within(vault, path)
}

func readRoster(arg string, read func(*keys.Home, string) (*keys.Roster, error)) (*keys.Roster, error) {
	dir, err := mounts.Absolute(arg)
	if err != nil {
		return nil, err
	}
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	roster, err := read(home, dir)
	return roster, explainMount(dir, err)
}

// explainMount helps the user who gave a mount point in place of its vault.
func explainMount(dir string, err error) error {
	if table, _ := mounts.Read(); errors.Is(err, keys.ErrNotVault) {
		resolved, _ := mounts.Resolve(dir) // failing that, err says enough
		if m, _, ok := table.Containing(resolved); ok {
			return exit.Errorf(exit.NotVault, "%s is not a vault but a mount\nname its vault: %s", dir, quote.Shell(m.Source))
		}
	}
	return err
}
