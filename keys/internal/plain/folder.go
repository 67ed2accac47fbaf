// Package plain opens a folder of encrypted files that has no membership log, such
// as a pass store.
//
// Its recipients are named in .gpg-id files, which package gpgid finds. Nobody
// signs those lists, so they are pinned on first use, together with the key that
// each line stood for. Before a file is written, the list that governs it is
// compared with the pin, and any difference stops the write until the user runs
// 'pgpfs trust'. resolve.go turns a line into keys as gpg would.
package plain

import (
	"context"
	"errors"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gpgid"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/secrets"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// A Folder is an open plain folder. It is safe for concurrent use.
type Folder struct {
	location  logstore.Location
	secrets   *secrets.Set
	passwords [][]byte
	view      *view

	mu         sync.Mutex
	resolver   *resolver
	lists      []logstore.List                // as pinned
	recipients map[string][]openpgp.Recipient // by the directory of a list
}

// load returns a folder with its pinned lists or, if pinned is nil, those on disk.
func load(ctx context.Context, ring keyring.Store, location logstore.Location, pinned *logstore.Binding, p passphrase.Source) (*Folder, error) {
	f := &Folder{location: location, secrets: secrets.New(p), recipients: map[string][]openpgp.Recipient{}}
	f.resolver = newResolver(ring, f.secrets.Agent())
	if pinned != nil {
		f.lists = pinned.Lists
	} else {
		found, err := gpgid.All(location.Dir())
		if err != nil {
			return nil, err
		}
		for _, list := range found {
			unresolved := logstore.List{Dir: []byte(list.Dir)}
			for _, name := range list.Names {
				unresolved.Recipients = append(unresolved.Recipients, logstore.Recipient{Name: name})
			}
			f.lists = append(f.lists, unresolved)
		}
	}
	f.view = f.newView(ctx, ring)
	return f, ctx.Err()
}

// Open unlocks the user's keys for a folder. If the folder is new to the user, it
// is shown to firstUse, which may be nil, and then pinned.
func Open(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source, firstUse func(roster.View)) (*Folder, error) {
	pinned, err := location.Pins.Bound(location.Paths...)
	if err != nil {
		return nil, err
	}
	f, err := load(ctx, ring, location, pinned, p)
	if err != nil {
		return nil, err
	}
	if f.passwords, err = p.Passwords(); err != nil {
		return nil, err
	}
	own, err := ring.Own()
	if err != nil {
		return nil, err
	}
	listed := func(c *cert.Cert) bool { return slices.ContainsFunc(f.view.certs, keyring.SameAs(c)) }
	if err := f.secrets.UnlockFor(ctx, location.Dir(), own, listed, p); err != nil {
		return nil, err
	}
	if pinned == nil && firstUse != nil {
		firstUse(f.view)
	}
	return f, f.pin()
}

// Describe returns the recipients of a folder as it was pinned.
func Describe(ring keyring.Store, location logstore.Location, pinned *logstore.Binding) (roster.View, error) {
	f, err := load(context.Background(), ring, location, pinned, passphrase.Source{})
	if err != nil {
		return nil, err
	}
	return f.view, nil
}

// Trust pins the lists as they are on disk, and returns their recipients.
func Trust(ring keyring.Store, location logstore.Location) (roster.View, error) {
	f, err := load(context.Background(), ring, location, nil, passphrase.Source{})
	if err != nil {
		return nil, err
	}
	return f.view, f.pin()
}

func (f *Folder) pin() error {
	return logstore.PinError(f.location.Pins.Bind(logstore.Binding{Lists: f.lists}, f.location.Paths...))
}

// Current returns the recipients of all lists as they were when the folder was opened.
func (f *Folder) Current() (roster.View, error) { return f.view, nil }

// Keyring returns the keys that open the folder's files, and accepts the
// signatures that view does.
func (f *Folder) Keyring(view roster.View, quiet bool) openpgp.Keyring {
	return f.secrets.Keyring(secrets.QuietIf(quiet), f.passwords, view)
}

func (f *Folder) listPath(dir string) string {
	return quote.Printable(filepath.Join(f.location.Dir(), dir, gpgid.FileName))
}

func (f *Folder) unwritable(dir string, why error) error {
	return fault.Explain(errors.Join(fault.ErrNoRecipients, why), "cannot encrypt to the recipients in %s: %v", f.listPath(dir), why)
}

// pinned returns the pinned list that governs dir, or nil.
func (f *Folder) pinned(dir string) *logstore.List {
	for dir = gpgid.Clean(dir); ; dir = path.Dir(dir) {
		if i := slices.IndexFunc(f.lists, func(l logstore.List) bool { return string(l.Dir) == dir }); i >= 0 {
			return &f.lists[i]
		}
		if dir == "." {
			return nil
		}
	}
}

// difference says how the list on disk differs from the pinned one, or "".
func (f *Folder) difference(found *gpgid.List, pinned *logstore.List) string {
	switch {
	case found == nil && pinned == nil:
		return ""
	case found == nil || pinned != nil && f.pinned(found.Dir) != pinned:
		return f.listPath(string(pinned.Dir)) + " has been deleted"
	case pinned == nil || found.Dir != string(pinned.Dir):
		return f.listPath(found.Dir) + " is new"
	}
	gone := func(r logstore.Recipient) bool { return !slices.Contains(found.Names, r.Name) }
	if len(found.Names) == len(pinned.Recipients) && !slices.ContainsFunc(pinned.Recipients, gone) {
		return ""
	}
	return f.listPath(found.Dir) + " has changed"
}

// recipientsIn returns the keys to encrypt a file in dir to.
func (f *Folder) recipientsIn(dir string) ([]openpgp.Recipient, error) {
	found, err := gpgid.Nearest(f.location.Dir(), dir)
	if err != nil {
		return nil, fault.Explain(errors.Join(fault.ErrNoRecipients, err), "cannot read the recipient list: %v", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.difference(found, f.pinned(dir)) != "" {
		// The user may have accepted it since.
		if bound, _ := f.location.Pins.Bound(f.location.Paths...); bound != nil && bound.Vault == "" {
			f.lists = bound.Lists
			clear(f.recipients)
			f.resolver.forget()
		}
	}
	list := f.pinned(dir)
	if change := f.difference(found, list); change != "" {
		return nil, fault.Explain(errors.Join(fault.ErrTampered, fault.ErrNoRecipients), "the recipient list %s since this machine first used the folder\n"+
			"check it, then accept it with: %s", change, roster.Command("trust", f.location.Name()))
	}
	if list == nil {
		return nil, fault.Explain(fault.ErrNoRecipients, "there is no recipient list (%s)", f.listPath(dir))
	}
	if to := f.recipients[found.Dir]; to != nil {
		return to, nil
	}
	to, err := f.resolver.recipients(context.Background(), list)
	if err != nil {
		return nil, f.unwritable(found.Dir, err)
	}
	f.recipients[found.Dir] = to
	return to, nil
}

// Check returns the view's findings, and the lists that are not as they were pinned.
func (f *Folder) Check() []roster.Finding {
	found := f.view.Findings(time.Now())
	onDisk, _ := gpgid.All(f.location.Dir())
	f.mu.Lock()
	defer f.mu.Unlock()
	var dirs []string
	for _, list := range onDisk {
		dirs = append(dirs, list.Dir)
	}
	for _, list := range f.lists {
		dirs = append(dirs, string(list.Dir))
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		nearest, _ := gpgid.Nearest(f.location.Dir(), dir)
		if change := f.difference(nearest, f.pinned(dir)); change != "" {
			found = append(found, roster.Finding{Detail: "the recipient list " + change, Fix: roster.Command("trust", f.location.Name()), Damage: true})
		}
	}
	return found
}
