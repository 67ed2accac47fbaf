package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
)

const allowUnsignedUsage = "also accept files that no member signed, and plain folders of .gpg files"

// unlock opens the keys of a vault. It shows the members on first use, and
// warns of keys that expire.
func (a *app) unlock(ctx context.Context, dir string, o keys.OpenOptions) (*keys.Access, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	o.FirstUse = a.noteFirstUse(dir)
	ctx, release := whilePinentryMayShow(ctx)
	defer release()
	access, err := home.Open(ctx, dir, o)
	if ctx.Err() != nil {
		return nil, errInterrupted
	} else if err != nil {
		return nil, err
	}
	roster, err := access.Roster()
	if err != nil {
		return nil, err
	}
	a.warnOfExpiry(roster)
	return access, nil
}

// vaultFlags opens a vault for a command that works without a mount.
type vaultFlags struct {
	app           *app
	pass          *passphraseFlags
	allowUnsigned bool
	// prepare, if set, runs once the keys are unlocked, before the files are opened.
	prepare func(*keys.Access) error
}

// vaultFlags adds the passphrase flags to cmd.
func (a *app) vaultFlags(cmd *cobra.Command) *vaultFlags {
	return &vaultFlags{app: a, pass: a.passphraseFlags(cmd)}
}

// readerFlags is vaultFlags with --allow-unsigned.
func (a *app) readerFlags(cmd *cobra.Command) *vaultFlags {
	f := a.vaultFlags(cmd)
	cmd.Flags().BoolVar(&f.allowUnsigned, "allow-unsigned", false, allowUnsignedUsage)
	return f
}

// accessMode says whether a command may change the vault.
type accessMode bool

const reading, writing accessMode = false, true

// openVault is a vault with the path that it was opened by, resolved.
type openVault struct {
	*blockstore.Vault
	access *keys.Access
	dir    string
}

// with opens the vault named by arg, calls use, and closes it.
func (f *vaultFlags) with(ctx context.Context, arg string, mode accessMode, use func(openVault) error) error {
	dir, err := mounts.Absolute(arg)
	if err != nil {
		return err
	}
	readOnly := mode == reading
	access, err := f.app.unlock(ctx, dir, keys.OpenOptions{Passphrase: f.pass.source(), AllowUnsigned: f.allowUnsigned, ReadOnly: readOnly})
	if err != nil {
		return explainMount(dir, err)
	}
	if f.prepare != nil {
		if err := f.prepare(access); err != nil {
			return err
		}
	}
	// What goes wrong comes back as errors and reports; a log would repeat it.
	store, err := blockstore.Open(access, blockstore.Options{ReadOnly: readOnly, KeepLeftovers: readOnly, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	if reason, forced := store.ReadOnly(); forced && !readOnly {
		return errors.Join(fmt.Errorf("cannot change %s: %s", dir, reason), store.Close())
	}
	err = use(openVault{store, access, access.Dir()})
	if unstored := store.Close(); unstored != nil {
		return errors.Join(err, failf(exitNotStored, "not everything was stored: %w", unstored))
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
	// Who starts with /, ./ or ../ and arrives in the vault means that place.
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
	if m, rel, ok := table.Holding(path); ok && m.Source == vault {
		return rel, true
	}
	return mounts.Within(vault, path)
}
