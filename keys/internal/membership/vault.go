package membership

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// recheckAfter is how often the records' files are checked for an edit in place,
// which leaves their directory unchanged. A failed read is retried as often.
const recheckAfter = time.Second

// A Vault is a vault's membership, opened by one user. It follows changes to the
// log, and is safe for concurrent use. Package keys documents its methods on Access.
type Vault struct {
	keyring       keyring.Store
	location      logstore.Location
	inspect       func(first ledger.ID) (*logstore.Inspection, error)
	self          *identity
	readOnly      bool
	allowUnsigned bool
	passwords     [][]byte // for messages that have one

	mu         sync.Mutex
	current    *Snapshot    // the last good one
	err        error        // why the log on disk is not good
	overcame   error        // the first fault in the log that inspect went past
	known      []*cert.Cert // the keyring, as it was last read
	incomplete bool         // current lacks something that may be there on a second try
	signer     *packet.PrivateKey
	cannotSign error          // why a key in GnuPG has no delegate to sign with
	vouching   *cert.Unlocked // see [Vault.VouchingKey]
	log        safefile.Watch
	pin        safefile.Watch // another process may pin a record that the host then hides
	stamps     map[string]safefile.Stamp
	checked    time.Time // when stamps was taken
}

// Current returns the membership as it is now, and the same view until that
// changes. With an error it returns the last view that could be trusted.
func (v *Vault) Current() (roster.View, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.refresh()
	return v.current, v.err
}

func (v *Vault) refresh() {
	ctx := context.Background()
	if v.stale() && v.reload(ctx) == nil {
		v.updateNameKeys(ctx)
	}
}

// stale reports whether the log must be read again.
func (v *Vault) stale() bool {
	logChanged, pinChanged := v.log.Changed(), v.pin.Changed()
	due := time.Since(v.checked) > recheckAfter
	// A half-copied record can become whole without its directory changing.
	if !logChanged && !pinChanged && !due && v.err == nil && v.current.waiting == 0 {
		return false
	}
	old := v.stamps
	if v.stamps = logstore.Stamps(v.location.Dir()); due {
		v.checked = time.Now()
	}
	retry := v.err != nil && (due || !errors.Is(v.err, fault.ErrTampered)) || v.incomplete && due
	// A listing that failed is empty, and two such listings look the same.
	return retry || pinChanged || logChanged && len(v.stamps) < 2 || !maps.Equal(old, v.stamps) || v.current.outdated(time.Now())
}

// reload reads the log and pins what is new. If the log cannot be trusted, it
// goes by the pin and returns the reason.
func (v *Vault) reload(ctx context.Context) error {
	first := v.current.state.First.ID
	found, err := v.inspect(first)
	if v.err = v.location.Explain(err); err != nil {
		if found, err = v.location.AsRestored(first); err != nil || found.FirstUse {
			return v.err
		}
	}
	v.setCurrent(ctx, found, logstore.PinError(found.Pin()))
	return v.err
}

// setCurrent makes a snapshot of what was found. Failures on this machine become
// warnings, since they are no reason to lose a save.
func (v *Vault) setCurrent(ctx context.Context, found *logstore.Inspection, pinErr error) {
	// A retry must not raise the same prompt every second.
	agent := secrets.QuietIf(v.incomplete)
	v.incomplete = false
	var warnings []string
	warn := func(prefix string, err error) {
		if err != nil {
			warnings = append(warnings, prefix+fault.FirstLine(err))
			v.incomplete = v.incomplete || safefile.Transient(err) || fault.LockedOut(err)
		}
	}
	warn("", pinErr)
	if v.overcame = cmp.Or(v.overcame, found.Overcame); v.overcame != nil {
		warnings = append(warnings, "going on in spite of a fault in the membership log: "+fault.FirstLine(v.overcame)+
			"; afterwards check the members with: "+roster.Command("member list", v.location.Name()))
	}
	known, err := v.keyring.All()
	if warn("new revocations in the keyring go unnoticed: ", err); err == nil {
		v.known = known
	}
	snap := newSnapshot(v.location.Name(), found.State, v.self.fingerprint, v.known)
	snap.allowUnsigned = snap.allowUnsigned || v.allowUnsigned
	withSetAside, err := found.WithSetAside()
	if warn("cannot read the records that were set aside: ", err); err != nil && v.current != nil {
		withSetAside = v.current.withSetAside
	}
	snap.useSetAside(withSetAside)
	snap.nameKeys, err = v.self.nameKeys(ctx, snap, agent)
	warn("some names cannot be read: ", err)
	if warning := v.self.lockoutWarning(snap, v.known); warning != "" {
		warnings = append(warnings, warning)
	}
	snap.waiting, snap.warnings, snap.formatBehind = found.Waiting, warnings, found.FormatBehind()
	if v.current == nil || !snap.equal(v.current) {
		v.current, v.signer = snap, nil
	}
}

// Signer returns the software key that signs what the user writes.
func (v *Vault) Signer() (*packet.PrivateKey, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.current.CheckWrite(); err != nil {
		return nil, err
	}
	return v.currentSigner()
}

// currentSigner returns the key that signs the user's records, whatever their role.
func (v *Vault) currentSigner() (*packet.PrivateKey, error) {
	if v.signer != nil {
		return v.signer, nil
	}
	snap := v.current
	self := snap.state.Member(snap.self)
	if self == nil {
		return nil, snap.notMember(snap.state.Person(snap.self), true)
	}
	if v.signer = v.self.signer(self); v.signer != nil {
		return v.signer, nil
	}
	if v.cannotSign != nil {
		return nil, v.cannotSign
	}
	return nil, fault.Explain(fault.ErrUnusableKey, "you cannot write to %s: there is no secret for any signing key that it knows of %s\n"+
		"if you were added again, mount again; if you have a new key, export your certificate and have an admin run: %s",
		v.location.Dir(), self.Cert, snap.command("member add", "CERTIFICATE"))
}

// Keyring returns the keys that open the vault's files, and accepts the signatures
// that view does.
func (v *Vault) Keyring(view roster.View, quiet bool) openpgp.Keyring {
	snap, ok := view.(*Snapshot)
	if !ok {
		return v.self.secrets.Keyring(secrets.QuietIf(quiet), v.passwords, view)
	}
	// Somebody who does not use GnuPG for this vault expects no prompt from it.
	return v.self.keyring(snap, secrets.QuietIf(quiet || !v.self.inAgent && !snap.allowUnsigned), v.passwords)
}

// Secrets returns the keys that the user has unlocked.
func (v *Vault) Secrets() *secrets.Set { return v.self.secrets }
