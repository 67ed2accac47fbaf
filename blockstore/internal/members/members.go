// Package members follows a vault's member list while the vault is open.
//
// Another process or a sync tool can change the list at any time. A [Tracker]
// hands out immutable snapshots of it, each with the name codec that its name
// keys give, and says whom a new message must be encrypted to: its [Audience].
// Package keys decides who the members are.
package members

import (
	"errors"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// moment is how old the answer of [Tracker.Recent] may be.
const moment = 2 * time.Millisecond

// A Snapshot is one state of the membership, with the name codec that it implies.
type Snapshot struct {
	Roster *keys.Roster
	Codec  *names.Codec
}

// A Tracker follows one vault's member list. It is safe for concurrent use.
type Tracker struct {
	access *keys.Access
	log    *report.Log

	last      atomic.Pointer[Snapshot]
	started   time.Time
	lookedAt  atomic.Int64 // by Recent, since started
	checkedAt atomic.Int64 // the second in which expiry was last checked
}

// NewTracker reads the member list for the first time.
func NewTracker(access *keys.Access, log *report.Log) (*Tracker, error) {
	roster, err := access.Roster()
	if roster == nil {
		return nil, err
	}
	first, err := newSnapshot(roster)
	if err != nil {
		return nil, err
	}
	t := &Tracker{access: access, log: log, started: time.Now()}
	t.last.Store(first)
	return t, nil
}

func newSnapshot(roster *keys.Roster) (*Snapshot, error) {
	codec, err := names.New(roster.NameKeys())
	if err == nil && roster.HideNames && !codec.Hidden() {
		err = errors.New("the vault hides names, but no name key is at hand")
	}
	return &Snapshot{roster, codec}, err
}

// Last is the membership as it was last seen.
func (t *Tracker) Last() *Snapshot { return t.last.Load() }

// Fresh is the membership as it is now. If the member list has been tampered
// with, that is the last one that could be trusted.
func (t *Tracker) Fresh() *Snapshot {
	last := t.Last()
	roster, err := t.access.Roster()
	if err != nil {
		t.log.WarnOnce(err.Error())
	}
	if roster == nil || roster == last.Roster {
		return last
	}
	next, err := newSnapshot(roster)
	if err != nil {
		t.log.WarnOnce(err.Error())
		next.Codec = last.Codec
	}
	t.last.CompareAndSwap(last, next)
	return next
}

// Recent is Fresh for a check that comes with every request. It does not look
// again within a moment, which is less than any change of members takes.
func (t *Tracker) Recent() *Snapshot {
	now := time.Since(t.started)
	if now-time.Duration(t.lookedAt.Load()) < moment {
		return t.Last()
	}
	defer t.lookedAt.Store(int64(now))
	return t.Fresh()
}

// ShowUndecodable makes entries whose names cannot be read appear under their stored
// names, until restore is called. It is only for a vault that is open read-only.
func (t *Tracker) ShowUndecodable() (restore func()) {
	before := t.Fresh()
	t.last.Store(&Snapshot{before.Roster, before.Codec.Salvaging()})
	return func() { t.last.Store(before) }
}

// Plain reports whether this is a plain folder, such as a pass store, which has
// recipient lists in place of members.
func (t *Tracker) Plain() bool { return t.Last().Roster.Plain }

// An Audience is whom a new message is encrypted to and signed by.
type Audience struct {
	Roster     *keys.Roster
	Recipients []openpgp.Recipient
	Signer     *packet.PrivateKey // nil in a plain folder
}

// An Entry is a file or directory. In a plain folder its recipients depend on where it is.
type Entry interface {
	StoredDir() string
}

// AudienceOf returns today's audience for the messages of an entry.
func (t *Tracker) AudienceOf(e Entry) (Audience, error) { return t.AudienceIn(t.Fresh().Roster, e) }

// AudienceIn is AudienceOf under a given member list.
func (t *Tracker) AudienceIn(roster *keys.Roster, e Entry) (Audience, error) {
	t.warnOfExpiry(roster)
	dir := ""
	if roster.Plain {
		dir = e.StoredDir()
	}
	recipients, err := roster.Recipients(dir)
	signer, signerErr := t.access.Signer()
	if err = errors.Join(signerErr, err); err != nil {
		t.log.WarnOnce(err.Error())
		if errors.Is(err, keys.ErrRole) {
			return Audience{}, report.WithErrno(syscall.EROFS, err)
		}
		return Audience{}, report.WithErrno(syscall.EACCES, err)
	}
	return Audience{roster, recipients, signer}, nil
}

// StillHolds reports whether an earlier audience of an entry is today's too.
func (t *Tracker) StillHolds(e Entry, earlier Audience) bool {
	now, err := t.AudienceOf(e)
	return err == nil && SameRecipients(now.Recipients, earlier.Recipients)
}

// CheckSameAudience refuses to move a message of a plain folder to where other
// recipients apply. EXDEV makes mv copy it, which encrypts it anew.
func (t *Tracker) CheckSameAudience(from, to Entry) error {
	roster := t.Last().Roster
	if !roster.Plain {
		return nil
	}
	a, errA := roster.Recipients(from.StoredDir())
	b, errB := roster.Recipients(to.StoredDir())
	if errA != nil || errB != nil || !SameRecipients(a, b) {
		return syscall.EXDEV
	}
	return nil
}

func (t *Tracker) warnOfExpiry(roster *keys.Roster) {
	if now := time.Now(); t.checkedAt.Swap(now.Unix()) != now.Unix() {
		for _, warning := range roster.Warnings(now) {
			t.log.WarnOnce(warning)
		}
	}
}
