package keys

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/safefile"
	"pgpfs/openpgp"
)

// recheckAfter is how long an edit in place, which leaves the log's directory
// unchanged, may go unnoticed. Until then the records already verified are used.
const recheckAfter = time.Second

// Access is one user's unlocked view of a vault or plain folder. It follows
// changes of membership, and is safe for concurrent use.
type Access struct {
	home          *Home
	place         logstore.Place
	self          *identity
	readOnly      bool
	allowUnsigned bool
	passwords     [][]byte // for messages that have one

	mu       sync.Mutex
	roster   *Roster // the last good one
	err      error   // why the log on disk is not good
	signer   *packet.PrivateKey
	vouching *cert.Unlocked // see [Access.VouchingKey]
	noSign   error          // why an agent's key has no delegate to sign with
	log      safefile.Watch
	pin      safefile.Watch // another process may pin a record that the host then hides
	stamps   map[string]safefile.Stamp
	checked  time.Time // when stamps was taken
}

// Dir returns the vault's absolute path, with symbolic links resolved.
func (a *Access) Dir() string { return a.place.Dir() }

// Home returns the home that the vault was opened with.
func (a *Access) Home() *Home { return a.home }

// Roster returns the membership as it is now. It is cheap enough to call for
// every file, and returns the same pointer until something changes. If the log
// cannot be trusted it returns an error together with the last good roster: the
// one that [Home.RestoreLog] would bring back.
func (a *Access) Roster() (*Roster, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.roster.Plain && a.stale() {
		ctx := context.Background()
		if a.reload(ctx) == nil {
			a.tendNames(ctx)
		}
	}
	return a.roster, a.err
}

// stale reports whether the log must be read again. a.mu is held.
func (a *Access) stale() bool {
	logChanged, pinChanged := a.log.Changed(), a.pin.Changed()
	due := time.Since(a.checked) > recheckAfter
	// A half-copied record can become whole without its directory changing.
	if !logChanged && !pinChanged && !due && a.err == nil && a.roster.waiting == 0 {
		return false
	}
	old := a.stamps
	if a.stamps = logstore.Stamps(a.Dir()); due {
		a.checked = time.Now()
	}
	return pinChanged || !maps.Equal(old, a.stamps) || a.roster.outdated(time.Now()) ||
		a.err != nil && (due || !errors.Is(a.err, ErrTampered))
}

// reload reads the log and pins what is new. a.mu is held.
func (a *Access) reload(ctx context.Context) error {
	first := a.roster.state.First.ID
	survey, err := a.place.Inspect(first)
	if a.err = explainFault(a.place.Name(), err); err != nil {
		if survey, err = a.place.Salvage(first); err != nil || survey.FirstUse {
			return a.err
		}
	}
	var troubles []string
	if err := pinError(survey.Pin()); err != nil { // no reason to lose a save
		troubles = append(troubles, firstLineOf(err))
	}
	a.adopt(ctx, survey, troubles)
	return a.err
}

// adopt makes a survey the current roster. a.mu is held.
func (a *Access) adopt(ctx context.Context, survey *logstore.Survey, troubles []string) {
	known, err := a.home.certificates()
	if err != nil {
		troubles = append(troubles, fmt.Sprint("revocations in the keyring go unnoticed: ", firstLineOf(err)))
	}
	r := newRoster(a.place.Name(), survey.State, a.self.fingerprint, known)
	r.AllowUnsigned = r.AllowUnsigned || a.allowUnsigned
	if r.nameKeys, err = a.self.nameKeys(ctx, r); err != nil {
		troubles = append(troubles, fmt.Sprint("some names cannot be read: ", firstLineOf(err)))
	}
	if warning := a.self.lockoutWarning(r, known); warning != "" {
		troubles = append(troubles, warning)
	}
	r.waiting, r.troubles = survey.Waiting, troubles
	if a.roster == nil || !r.equal(a.roster) {
		a.roster, a.signer = r, nil
	}
}

// Signer returns the software key that signs for the user, even if it has
// expired. It returns nil for a plain folder, whose files are not signed, and
// [ErrNotMember] once [Access.Roster] has seen the user removed.
func (a *Access) Signer() (*packet.PrivateKey, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.currentSigner()
}

// currentSigner is [Access.Signer] with a.mu held.
func (a *Access) currentSigner() (*packet.PrivateKey, error) {
	r := a.roster
	if r.Plain || a.signer != nil {
		return a.signer, nil
	}
	self := r.state.Member(r.self)
	if self == nil {
		return nil, r.notMember(r.state.Person(r.self), true)
	}
	if a.signer = a.self.signer(self); a.signer != nil {
		return a.signer, nil
	}
	if a.noSign != nil {
		return nil, a.noSign
	}
	return nil, explain(ErrUnusableKey, "you cannot write to %s: there is no secret for any signing key that it knows of %s\n"+
		"if you were added again, mount again; if you have a new key, export your certificate and have another member run: %s",
		a.Dir(), self.Cert, r.command("member add", "CERTIFICATE"))
}

// Keyring returns the keys that open the vault's files, and accepts the
// signatures of r's members. A former member's is refused with [ErrNotMember].
// A file that only a locked key of the user's opens gives both [ErrNoKey] and
// [ErrUnusableKey].
// A quiet keyring never raises pinentry, and none asks for a password.
func (a *Access) Keyring(r *Roster, quiet bool) openpgp.Keyring {
	// Somebody who does not use GnuPG for this vault expects no prompt from it.
	quiet = quiet || !a.self.inAgent && !r.AllowUnsigned
	return &vaultKeyring{self: a.self, roster: r, quiet: quiet, passwords: a.passwords}
}
