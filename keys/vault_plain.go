package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/gpgid"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/text"
	"pgpfs/openpgp"
)

// sampledFiles is how many files of a plain folder are looked at to learn which
// of the user's keys are worth asking a passphrase for.
const sampledFiles = 200

// A plainFolder is a directory of encrypted files with no membership log. Its
// .gpg-id files are not signed, so nothing but the pin vouches for them.
type plainFolder struct {
	home  *Home
	place logstore.Place
	agent *gnupg.Client

	mu       sync.Mutex
	lists    []logstore.List                // as pinned
	certs    map[string]*cert.Cert          // by fingerprint
	resolved map[string][]openpgp.Recipient // by the directory of a list
}

func newPlainFolder(h *Home, place logstore.Place, agent *gnupg.Client, lists []logstore.List) *plainFolder {
	return &plainFolder{home: h, place: place, agent: agent, lists: lists, certs: map[string]*cert.Cert{}, resolved: map[string][]openpgp.Recipient{}}
}

func (h *Home) openPlain(ctx context.Context, place logstore.Place, o OpenOptions) (*Access, error) {
	bound, err := place.Pins.Bound(place.Paths...)
	if err != nil {
		return nil, err
	}
	a := &Access{home: h, place: place, self: newIdentity(newGnuPG(o.Passphrase)), readOnly: o.ReadOnly, allowUnsigned: true}
	if a.passwords, err = passwordsIn(o.Passphrase); err != nil {
		return nil, err
	}
	f := newPlainFolder(h, place, a.self.agent, nil)
	if bound != nil {
		f.lists = bound.Lists
	} else if err := f.readLists(ctx); err != nil {
		return nil, err
	}
	a.roster = f.roster(ctx)
	if err := f.unlockKeys(ctx, a.self, a.roster, o.Passphrase); err != nil {
		return nil, err
	}
	if bound == nil && o.FirstUse != nil {
		o.FirstUse(a.roster)
	}
	if err := f.pin(); err != nil {
		return nil, err
	}
	return a, nil
}

// unlockKeys unlocks the keyring's keys. It asks a person only for those that the
// folder is encrypted to and that GnuPG cannot stand in for.
func (f *plainFolder) unlockKeys(ctx context.Context, self *identity, r *Roster, p Passphrase) error {
	own, err := f.home.ownKeys()
	if err != nil {
		return err
	}
	self.holdUnprotected(own)
	if own = slices.DeleteFunc(own, func(c *cert.Cert) bool { return !c.Protected() }); len(own) == 0 {
		return nil
	}
	var wanted []uint64
	files := 0
	_, err = gpgid.Walk(f.place.Dir(), func(keyIDs []uint64) bool {
		wanted = append(wanted, keyIDs...)
		files++
		return files < sampledFiles
	})
	if err != nil {
		return err
	}
	opener := unlocker{source: p}
	for _, c := range own {
		_, listed := r.owners[c.Primary().KeyId]
		needed := listed || slices.ContainsFunc(wanted, c.HasKeyID)
		if !needed && p.Interactive {
			continue
		}
		u, err := opener.unlock(c)
		if err == nil {
			self.hold(u)
		} else if needed {
			if inAgent, _ := f.agent.ListSecret(ctx, "0x"+c.Fingerprint()); len(inAgent) == 0 || !isLockedOut(err) {
				return err
			}
		}
	}
	return nil
}

// readLists takes the lists as they are on disk.
func (f *plainFolder) readLists(ctx context.Context) error {
	found, err := gpgid.Walk(f.place.Dir(), nil)
	f.lists = nil
	for _, list := range found {
		pinned := logstore.List{Dir: []byte(list.Dir)}
		for _, name := range list.Names {
			r := logstore.Recipient{Name: name}
			_, _ = f.certificate(ctx, &r) // reported when a file is to be written
			pinned.Recipients = append(pinned.Recipients, r)
		}
		f.lists = append(f.lists, pinned)
	}
	return cmp.Or(err, ctx.Err())
}

func (f *plainFolder) pin() error {
	return pinError(f.place.Pins.Bind(logstore.Binding{Lists: f.lists}, f.place.Paths...))
}

func (f *plainFolder) pinLists(ctx context.Context) error {
	if err := f.readLists(ctx); err != nil {
		return err
	}
	return f.pin()
}

// certificate returns the key that a line of a list stands for, and notes its
// fingerprint in r. After that, importing a namesake changes nothing.
func (f *plainFolder) certificate(ctx context.Context, r *logstore.Recipient) (*cert.Cert, error) {
	if c := f.certs[r.Fingerprint]; c != nil {
		return c, nil
	}
	known, err := f.home.certificates()
	if err != nil {
		return nil, err
	}
	name := cmp.Or(r.Fingerprint, strings.TrimSuffix(r.Name, "!"))
	matches, err := f.inGnuPG(ctx, name)
	if len(matches) == 0 {
		matches = matchKeys(known, name)
	}
	if len(matches) == 0 {
		return nil, cmp.Or(err, explain(ErrNoKey, "there is no key for %q; import it with 'gpg --import'", name))
	}
	current := slices.DeleteFunc(slices.Clone(matches), func(c *cert.Cert) bool { return checkNewMember(c) != nil })
	if len(current) > 0 {
		matches = current
	}
	c, err := onlyMatch(matches, name)
	if err != nil {
		return nil, err
	}
	c = withKnown(c, known).Public()
	r.Fingerprint, f.certs[c.Fingerprint()] = c.Fingerprint(), c
	return c, nil
}

// inGnuPG prefers a whole name, but like pass it settles for whatever gpg matches,
// such as a part of a name or a short key ID.
func (f *plainFolder) inGnuPG(ctx context.Context, name string) ([]*cert.Cert, error) {
	certs, err := gnupgMatches(ctx, f.agent, name, (*gnupg.Client).List)
	if len(certs) > 0 || err != nil || name == "" || strings.ContainsAny(name, "\x00@") {
		return certs, err
	}
	listed, err := f.agent.List(ctx, name)
	for _, k := range listed {
		found, _ := gnupgMatches(ctx, f.agent, k.Fingerprint, (*gnupg.Client).List)
		certs = append(certs, found...)
	}
	return certs, err
}

// roster lists the recipients of all lists.
func (f *plainFolder) roster(ctx context.Context) *Roster {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := &Roster{Plain: true, AllowUnsigned: true, dir: f.place.Name(), folder: f, owners: map[uint64]Member{}}
	own, _ := f.home.ownKeys()
	inAgent, _ := f.agent.ListSecret(ctx)
	for _, list := range f.lists {
		for i := range list.Recipients {
			c, err := f.certificate(ctx, &list.Recipients[i])
			if err != nil {
				r.troubles = append(r.troubles, firstLineOf(f.unwritable(string(list.Dir), err)))
				continue
			}
			if slices.ContainsFunc(r.seats, func(s seat) bool { return sameKeyAs(c)(s.cert) }) {
				continue
			}
			m := describeMember(c, "")
			m.Self = slices.ContainsFunc(own, sameKeyAs(c)) || slices.ContainsFunc(inAgent, func(k gnupg.Key) bool { return k.Fingerprint == m.Fingerprint })
			r.Members, r.seats = append(r.Members, m), append(r.seats, newSeat(c, nil))
			r.noteOwner(m, c, false)
		}
	}
	return r
}

func (f *plainFolder) listPath(dir string) string {
	return text.Printable(filepath.Join(f.place.Dir(), dir, gpgid.FileName))
}

func (f *plainFolder) unwritable(dir string, why error) error {
	return explain(errors.Join(ErrNoRecipients, why), "cannot encrypt to the recipients in %s: %v", f.listPath(dir), why)
}

// pinned returns the pinned list that governs dir, or nil.
func (f *plainFolder) pinned(dir string) *logstore.List {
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
func (f *plainFolder) difference(found *gpgid.List, pinned *logstore.List) string {
	switch {
	case found == nil && pinned == nil:
		return ""
	case found == nil || pinned != nil && f.pinned(found.Dir) != pinned:
		return f.listPath(string(pinned.Dir)) + " has been deleted"
	case pinned == nil || found.Dir != string(pinned.Dir):
		return f.listPath(found.Dir) + " is new"
	}
	same := func(r logstore.Recipient) bool { return slices.Contains(found.Names, r.Name) }
	if len(found.Names) == len(pinned.Recipients) && !slices.ContainsFunc(pinned.Recipients, func(r logstore.Recipient) bool { return !same(r) }) {
		return ""
	}
	return f.listPath(found.Dir) + " has changed"
}

func (f *plainFolder) recipients(dir string) ([]openpgp.Recipient, error) {
	found, err := gpgid.Nearest(f.place.Dir(), dir)
	if err != nil {
		return nil, explain(errors.Join(ErrNoRecipients, err), "cannot read the recipient list: %v", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.difference(found, f.pinned(dir)) != "" {
		// The user may have accepted it since.
		if bound, _ := f.place.Pins.Bound(f.place.Paths...); bound != nil && bound.Vault == "" {
			f.lists = bound.Lists
			clear(f.resolved)
			clear(f.certs)
		}
	}
	list := f.pinned(dir)
	if change := f.difference(found, list); change != "" {
		return nil, explain(errors.Join(ErrTampered, ErrNoRecipients), "the recipient list %s since this machine first used the folder\n"+
			"check it, then accept it with: pgpfs trust %s", change, shellWord(f.place.Name()))
	}
	if list == nil {
		return nil, explain(ErrNoRecipients, "there is no recipient list (%s)", f.listPath(dir))
	}
	if to := f.resolved[found.Dir]; to != nil {
		return to, nil
	}
	to, err := f.resolve(list)
	if err != nil {
		return nil, f.unwritable(found.Dir, err)
	}
	f.resolved[found.Dir] = to
	return to, nil
}

// exactSubkey is how a list asks gpg for one subkey and no other.
var exactSubkey = regexp.MustCompile(`^(?:0X)?([0-9A-F]{8,})!$`)

// resolve never asks for version 2 encrypted data, which GnuPG cannot read.
func (f *plainFolder) resolve(list *logstore.List) (to []openpgp.Recipient, err error) {
	for i := range list.Recipients {
		c, err := f.certificate(context.Background(), &list.Recipients[i])
		if err != nil {
			return nil, err
		}
		key, _ := c.EncryptionKey(time.Now())
		if key == nil {
			continue // a warning names them
		}
		if exact := exactSubkey.FindStringSubmatch(strings.ToUpper(list.Recipients[i].Name)); exact != nil {
			key = nil
			for _, k := range c.Keys() {
				if strings.HasSuffix(fmt.Sprintf("%X", k.Fingerprint), exact[1]) && k.PubKeyAlgo.CanEncrypt() && !c.KeyRevoked(k) {
					key = k
				}
			}
			if key == nil {
				return nil, fmt.Errorf("the subkey %s is revoked or cannot encrypt", exact[1])
			}
		}
		to = addRecipients(to, openpgp.Recipient{Key: key, Preferences: c.Preferences()})
	}
	if len(to) == 0 {
		return nil, errors.New("it names no key that is not revoked")
	}
	return slices.Clip(to), nil
}

// check reports the lists that are not as they were pinned.
func (f *plainFolder) check() (found []Finding) {
	onDisk, _ := gpgid.Walk(f.place.Dir(), nil)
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
		nearest, _ := gpgid.Nearest(f.place.Dir(), dir)
		if change := f.difference(nearest, f.pinned(dir)); change != "" {
			found = append(found, Finding{Detail: "the recipient list " + change, Fix: "pgpfs trust " + shellWord(f.place.Name()), Damage: true})
		}
	}
	return found
}
