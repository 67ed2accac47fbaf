package keys

import (
	"context"
	"sync"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/membership"
	"pgpfs/keys/internal/plain"
	"pgpfs/keys/internal/roster"
	"pgpfs/openpgp"
)

// A folder is a vault, a plain folder or what could be salvaged of a vault.
type folder interface {
	Current() (roster.View, error)
	Keyring(view roster.View, quiet bool) openpgp.Keyring
	Check() []roster.Finding
}

// Access is one user's unlocked view of a vault or plain folder. It follows
// changes of membership, and is safe for concurrent use.
type Access struct {
	home     *Home
	location logstore.Location
	folder   folder

	mu     sync.Mutex
	roster *Roster // the last one returned
}

// Dir returns the vault's absolute path, with symbolic links resolved.
func (a *Access) Dir() string { return a.location.Dir() }

// Home returns the home that the vault was opened with.
func (a *Access) Home() *Home { return a.home }

// Roster returns the membership as it is now. It is cheap enough to call for
// every file, and returns the same pointer until something changes. If the log
// cannot be trusted it returns an error together with the last good roster: the
// one that [Home.RestoreLog] would bring back.
func (a *Access) Roster() (*Roster, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	view, err := a.folder.Current()
	if a.roster == nil || a.roster.view != view {
		a.roster = newRoster(view)
	}
	return a.roster, err
}

// Keyring returns the keys that open the vault's files, and accepts the
// signatures of r's members. That of a former member or a reader is refused with
// [ErrNotMember].
// A file that only a locked key of the user's opens gives both [ErrNoKey] and
// [ErrUnusableKey].
// A quiet keyring never raises pinentry, and none asks for a password.
func (a *Access) Keyring(r *Roster, quiet bool) openpgp.Keyring {
	return a.folder.Keyring(r.view, quiet)
}

// Check reports what is wrong or out of date in the vault's membership.
func (a *Access) Check(context.Context) (found []Finding) {
	for _, f := range a.folder.Check() {
		found = append(found, Finding(f))
	}
	return found
}

func (a *Access) isPlain() bool {
	_, ok := a.folder.(*plain.Folder)
	return ok
}

// vault returns the membership, or says why this folder has none.
func (a *Access) vault() (*membership.Vault, error) {
	switch f := a.folder.(type) {
	case *membership.Vault:
		return f, nil
	case *plain.Folder:
		return nil, fault.Explain(ErrNotVault, "%s is a plain folder, whose recipients are those in its .gpg-id files\n"+
			"change them with 'pass init', then run: %s", a.Dir(), roster.Command("trust", a.location.Name()))
	}
	return nil, fault.Explain(ErrNoRecipients, "%s was opened only to salvage its files", a.Dir())
}

// Signer returns the software key that signs for the user, even if it has
// expired. It returns nil for a plain folder, whose files are not signed, and
// [ErrNotMember] once [Access.Roster] has seen the user removed. A reader gets [ErrRole].
func (a *Access) Signer() (*packet.PrivateKey, error) {
	if a.isPlain() {
		return nil, nil
	}
	v, err := a.vault()
	if err != nil {
		return nil, err
	}
	return v.Signer()
}

// VouchingKey returns the key with which the user signs content that somebody
// else wrote. Members accept its signatures as the user's, but it is no part of
// the user's certificate, so they mean nothing outside this vault.
//
// The first call may add a record to the log. Only a roster that is taken
// afterwards knows the key.
func (a *Access) VouchingKey(ctx context.Context) (*packet.PrivateKey, error) {
	v, err := a.vault()
	if err != nil {
		return nil, err
	}
	return v.VouchingKey(ctx)
}

// AddMember adds the owner of a certificate to the vault as an admin. If they are a
// member already, it keeps their role, and merges whatever is new in the certificate
// into the vault's copy. Members other than admins can do only that, for themselves.
// It does not touch the vault's files, but refuses if the user could not read
// them once they are encrypted to the new members.
func (a *Access) AddMember(ctx context.Context, who string) (Member, error) {
	v, err := a.vault()
	if err != nil {
		return Member{}, err
	}
	m, err := v.AddMember(ctx, who)
	return memberOf(m), err
}

// Mend gives every member the name keys and delegate that they lack, and replaces
// a name key that a former member knows. It reports whether it had to. It comes
// before files are encrypted anew, so it fails if the user could not read those.
// For anybody but an admin it only replaces their own delegate.
func (a *Access) Mend(ctx context.Context) (changed bool, err error) {
	if a.isPlain() {
		return false, nil
	}
	v, err := a.vault()
	if err != nil {
		return false, err
	}
	return v.Mend(ctx)
}

// A Removal is a member's removal or change of role, planned but not yet in the
// log. The time in between is for vouching for the files that they signed.
type Removal struct {
	Member Member
	// Next is the roster after the removal, except that it has today's name keys:
	// the new one would be lost if Commit never came.
	Next *Roster
	// Done says that the log has this change already.
	Done bool
	// Vouch says that the member's files count now and will not after Commit.
	Vouch bool
	// Reencrypt says that every file needs a new session key after Commit.
	Reencrypt bool

	plan *membership.Plan
}

func removalOf(plan *membership.Plan, err error) (*Removal, error) {
	if err != nil {
		return nil, err
	}
	return &Removal{Member: memberOf(plan.Member), Next: newRoster(plan.Next), Done: plan.Done, Vouch: plan.Vouch, Reencrypt: plan.Reencrypt, plan: plan}, nil
}

// PlanRemoval prepares to remove who, which is looked for among the members
// first. It refuses to remove the last member, or the user. Removing somebody
// whom a dispute has put out confirms that.
func (a *Access) PlanRemoval(who string) (*Removal, error) {
	v, err := a.vault()
	if err != nil {
		return nil, err
	}
	return removalOf(v.PlanRemoval(who))
}

// Commit writes the removal, together with a new name key if names are hidden.
// Whatever the member has added to the log since the plan was made is void.
func (r *Removal) Commit(ctx context.Context) error { return r.plan.Commit(ctx) }
