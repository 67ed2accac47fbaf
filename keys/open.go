package keys

import (
	"context"
	"errors"
	"os"

	"pgpfs/keys/internal/gpgid"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/membership"
	"pgpfs/keys/internal/plain"
	"pgpfs/keys/internal/recovery"
	"pgpfs/keys/internal/roster"
	"pgpfs/openpgp"
)

// OpenOptions says how to open a vault.
type OpenOptions struct {
	// AllowUnsigned accepts files that no member signed, and a plain folder in
	// place of a vault.
	AllowUnsigned bool
	// ReadOnly keeps the log as it is. Otherwise opening a vault, or noticing a
	// change in it, may add a record for a delegate or a name key.
	ReadOnly bool
	// Salvage, together with AllowUnsigned, also opens a vault whose log is damaged,
	// missing or another vault's, with every name key that can still be found in the
	// folder or the pins. Such a vault has no members and cannot be written to, its
	// roster has a warning, and nothing is pinned.
	Salvage bool
	// DespiteDamage is for removing a member, which junk in the log must not prevent.
	// Forged and damaged records are then repaired as by [Home.RepairLog], or else
	// left out, and the roster has a warning. Another vault is still refused.
	DespiteDamage bool
	// Passphrase unlocks the user's key, and is not used after Open returns. If
	// it is not interactive and unsigned files are allowed, it also serves as
	// the password of files that have one.
	Passphrase Passphrase
	// FirstUse, if set, is shown the members of a vault or plain folder that this
	// user has not seen before. They are pinned when it returns.
	FirstUse func(*Roster)
}

// Open checks a vault's membership log against its pin, and unlocks the user's key.
func (h *Home) Open(ctx context.Context, dir string, o OpenOptions) (*Access, error) {
	location, err := h.pins().Locate(dir)
	if err != nil {
		return nil, err
	}
	open := h.open
	if o.Salvage && o.AllowUnsigned {
		open = h.salvage
	}
	f, err := open(ctx, location, o)
	if err != nil {
		return nil, err
	}
	return &Access{home: h, location: location, folder: f}, nil
}

func (h *Home) open(ctx context.Context, location logstore.Location, o OpenOptions) (folder, error) {
	firstUse := func(view roster.View) {
		if o.FirstUse != nil {
			o.FirstUse(newRoster(view))
		}
	}
	inspect := location.Inspect
	if o.DespiteDamage && !o.ReadOnly {
		inspect = location.InspectDespiteDamage
	}
	found, err := inspect(ledger.ID{})
	if o.AllowUnsigned && logstore.IsAbsent(err) && exists(location) {
		return plain.Open(ctx, h.keyring, location, o.Passphrase.source(), firstUse)
	} else if err != nil {
		return nil, location.Explain(err)
	}
	return membership.Open(ctx, h.keyring, location, found, membership.Options{
		AllowUnsigned: o.AllowUnsigned, ReadOnly: o.ReadOnly, Passphrase: o.Passphrase.source(), FirstUse: firstUse, Inspect: inspect,
	})
}

// salvage opens a folder in the usual way if that reaches all its keys.
func (h *Home) salvage(ctx context.Context, location logstore.Location, o OpenOptions) (folder, error) {
	p := o.Passphrase.source()
	_, err := location.Inspect(ledger.ID{})
	trouble, _ := errors.AsType[*logstore.TroubleError](err)
	switch {
	case !exists(location), trouble != nil && trouble.Trouble == logstore.LaterFormat:
		return h.open(ctx, location, o)
	case logstore.IsAbsent(err):
		if lists, _ := gpgid.All(location.Dir()); len(lists) > 0 {
			return h.open(ctx, location, o)
		}
	}
	if err != nil {
		return recovery.Salvage(ctx, h.keyring, location, p, err)
	}
	f, err := h.open(ctx, location, o)
	if errors.Is(err, ErrNotMember) || errors.Is(err, ErrNoKey) || errors.Is(err, openpgp.ErrCorrupt) {
		// The records that would let the user in may be the ones that are lost.
		return recovery.Salvage(ctx, h.keyring, location, p, err)
	}
	v, ok := f.(*membership.Vault)
	if err != nil || !ok {
		return f, err
	}
	view, _ := v.Current()
	if more, err := recovery.Supplement(ctx, location, view, v.Secrets(), p); more != nil || err != nil {
		return more, err
	}
	return v, nil
}

func exists(location logstore.Location) bool {
	_, err := os.Stat(location.Dir())
	return err == nil
}

// CreateOptions describes a new vault.
type CreateOptions struct {
	// Members names members besides the creator, who always is one.
	Members []string
	// GPG names the creator's key in GnuPG. If it is empty the creator is the
	// keyring's only key, or the one of its keys that Members names.
	GPG           string
	HideNames     bool
	AllowUnsigned bool
	// RecoveryKey is the file of one more member's key or certificate. If it does
	// not exist, a key without a passphrase is made and stored only there.
	RecoveryKey string
	Passphrase  Passphrase
}

// Create makes dir a vault and opens it. The directory need not exist, and files
// in it are left alone. If Create fails it changes nothing.
func (h *Home) Create(ctx context.Context, dir string, o CreateOptions) (*Access, error) {
	location, err := h.pins().Locate(dir)
	if err != nil {
		return nil, err
	}
	v, err := membership.Create(ctx, h.keyring, location, membership.CreateOptions{
		Members: o.Members, GPG: o.GPG, HideNames: o.HideNames, AllowUnsigned: o.AllowUnsigned,
		RecoveryKey: o.RecoveryKey, Passphrase: o.Passphrase.source(),
	})
	if err != nil {
		return nil, err
	}
	return &Access{home: h, location: location, folder: v}, nil
}
