package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// MaxRecords bounds a log, and with it the time and memory that resolving takes.
const MaxRecords = 4096

// Log is a set of authentic records that includes every record's ancestors.
// Authentic means signed by somebody whom an ancestor added; whether that
// person was still entitled is for [Log.Resolve] to say. A Log is immutable.
type Log struct {
	entries []*Entry // every entry after its ancestors
	byID    map[ID]*Entry
	serials int // how many serial numbers are taken
}

// Entry is an authentic record.
type Entry struct {
	*Record
	ID ID

	serial    int     // this entry's bit in its descendants' ancestors
	ancestors big.Int // a set of serial numbers
	depth     int     // the length of the longest path to the first record
	admission *Entry  // nil in the first record
	signature *packet.Signature
	added     []*cert.Cert
	updated   *cert.Cert
	delegates []*Delegate
}

// Follows reports whether other is an ancestor of e: whether e's author had seen it.
func (e *Entry) Follows(other *Entry) bool { return e.ancestors.Bit(other.serial) == 1 }

// authority returns the admission that e was written under.
func (e *Entry) authority() *Entry { return cmp.Or(e.admission, e) }

// admits returns the certificate with which e adds a member, or nil.
func (e *Entry) admits(fingerprint string) *cert.Cert {
	for _, c := range e.added {
		if c.Fingerprint() == fingerprint {
			return c
		}
	}
	return nil
}

// Load authenticates records, starting from the one called first. It also
// returns why each forged record was refused. A record that is neither in the
// log nor forged is waiting for an ancestor.
func Load(records map[ID]*Record, first ID) (log *Log, forged map[ID]error) {
	log = &Log{byID: map[ID]*Entry{}}
	forged = map[ID]error{}
	children := map[ID][]ID{}
	lacking := map[ID]int{}
	for _, id := range slices.SortedFunc(maps.Keys(records), ID.Compare) {
		parents := records[id].Parents
		if len(parents) == 0 && id != first {
			forged[id] = errors.New("it starts another vault")
		}
		lacking[id] = len(parents)
		for _, parent := range parents {
			children[parent] = append(children[parent], id)
		}
	}
	if r := records[first]; r == nil || len(r.Parents) > 0 {
		return log, forged
	}
	for ready := []ID{first}; len(ready) > 0; ready = ready[1:] {
		id := ready[0]
		if err := log.append(records[id]); err != nil {
			forged[id] = err
			continue
		}
		for _, child := range children[id] {
			if lacking[child]--; lacking[child] == 0 {
				ready = append(ready, child)
			}
		}
	}
	return log, forged
}

// Entry returns the entry called id, or nil.
func (l *Log) Entry(id ID) *Entry { return l.byID[id] }

// With returns the log extended by r.
func (l *Log) With(r *Record) (*Log, error) {
	next := &Log{entries: slices.Clone(l.entries), byID: map[ID]*Entry{}, serials: l.serials}
	maps.Copy(next.byID, l.byID)
	if err := next.append(r); err != nil {
		return nil, err
	}
	return next, nil
}

// Past returns the entries that keep selects, with their ancestors.
func (l *Log) Past(keep func(*Entry) bool) *Log {
	var kept big.Int
	for _, e := range l.entries {
		if keep(e) {
			kept.Or(&kept, &e.ancestors).SetBit(&kept, e.serial, 1)
		}
	}
	past := &Log{byID: map[ID]*Entry{}, serials: l.serials}
	for _, e := range l.entries {
		if kept.Bit(e.serial) == 1 {
			past.entries = append(past.entries, e)
			past.byID[e.ID] = e
		}
	}
	return past
}

// Entries lists the log by depth and then ID, an order that every copy agrees on.
func (l *Log) Entries() []*Entry {
	return slices.SortedFunc(slices.Values(l.entries), func(a, b *Entry) int {
		return cmp.Or(cmp.Compare(a.depth, b.depth), a.ID.Compare(b.ID))
	})
}

func (l *Log) append(r *Record) error {
	if len(l.entries) == MaxRecords {
		return fmt.Errorf("the log already has %d records", MaxRecords)
	}
	e := &Entry{Record: r, ID: r.ID(), serial: l.serials}
	if err := l.link(e); err != nil {
		return err
	}
	// Certificates are costly to parse, so they wait for the signature, except in
	// the first record, which vouches for itself.
	steps := []func(*Entry) error{l.authenticate, (*Entry).parseCertificates}
	if e.admission == nil {
		slices.Reverse(steps)
	}
	for _, step := range append(steps, l.checkSubjects, l.parseDelegates) {
		if err := step(e); err != nil {
			return err
		}
	}
	l.entries = append(l.entries, e)
	l.byID[e.ID] = e
	l.serials++
	return nil
}

// link places e in the graph.
func (l *Log) link(e *Entry) error {
	if len(l.entries) == 0 {
		if len(e.Parents) > 0 || e.Admission != (ID{}) || e.Update != nil || e.Remove != "" {
			return errors.New("it cannot start a vault")
		}
		return nil
	}
	if e.HideNames || e.AllowUnsigned {
		return errors.New("it changes the vault's settings")
	}
	for _, id := range e.Parents {
		parent := l.byID[id]
		if parent == nil {
			return fmt.Errorf("its parent %s is missing", id)
		}
		e.ancestors.Or(&e.ancestors, &parent.ancestors).SetBit(&e.ancestors, parent.serial, 1)
		e.depth = max(e.depth, parent.depth+1)
	}
	if e.admission = l.byID[e.Admission]; e.admission == nil || !e.Follows(e.admission) {
		return errNoMember
	}
	return nil
}

var errNoMember = errors.New("no member signed it")

func (l *Log) authenticate(e *Entry) (err error) {
	if e.signature, err = parseSignature(e.Signature); err != nil {
		return err
	}
	admission := e.authority()
	author := &Person{Admission: admission, admitted: admission.admits(e.Author)}
	if author.admitted == nil {
		return errNoMember
	}
	author.Cert = author.admitted
	for _, earlier := range l.entries {
		if e.Follows(earlier) {
			author.learn(earlier)
			for _, d := range earlier.delegates {
				if d.Owner == e.Author && author.MayRecord(d) {
					author.signers = append(author.signers, d)
				}
			}
		}
	}
	key, err := author.SigningKey(e.signature)
	if err != nil {
		return errNoMember
	}
	return verify(key, e.signature, e.SignedText())
}

func (e *Entry) parseCertificates() error {
	for _, data := range e.Add {
		c, err := parseCertificate(data)
		if err != nil {
			return err
		}
		e.added = append(e.added, c)
	}
	if e.Update == nil {
		return nil
	}
	var err error
	e.updated, err = parseCertificate(e.Update)
	return err
}

func parseCertificate(data []byte) (*cert.Cert, error) {
	c, err := cert.ParseOne(data)
	if err != nil {
		return nil, fmt.Errorf("it holds a bad certificate: %w", err)
	}
	return c.Public(), nil
}

// checkSubjects refuses a record about somebody its author cannot have known as
// a member. Otherwise a fork from long ago could strike at those who joined since.
func (l *Log) checkSubjects(e *Entry) error {
	if e.Remove == e.Author || e.Remove != "" && len(e.Add) > 0 {
		return errors.New("it is a removal of a kind that is not allowed")
	}
	var subjects []string
	if e.Remove != "" {
		subjects = append(subjects, e.Remove)
	}
	if e.updated != nil {
		subjects = append(subjects, e.updated.Fingerprint())
	}
	for _, d := range e.Delegates {
		subjects = append(subjects, d.Owner)
	}
	for _, who := range subjects {
		known := func(earlier *Entry) bool { return e.Follows(earlier) && earlier.admits(who) != nil }
		if e.admits(who) == nil && !slices.ContainsFunc(l.entries, known) {
			return fmt.Errorf("it is about %s, who had never been a member", who)
		}
	}
	return nil
}

func (l *Log) parseDelegates(e *Entry) error {
	// A delegate cannot pass on the right to sign: only the member's own key grants it.
	byDelegate := slices.ContainsFunc(l.entries, func(earlier *Entry) bool {
		return e.Follows(earlier) && slices.ContainsFunc(earlier.delegates, func(d *Delegate) bool {
			return d.Signs && d.Owner == e.Author && d.issued(e.signature) != nil
		})
	})
	for _, d := range e.Delegates {
		c, err := parseCertificate(d.Certificate)
		if err != nil {
			return err
		}
		if c.UserID() != DelegateUserID(d.Owner) {
			return errors.New("it holds a delegate that does not name its owner")
		}
		e.delegates = append(e.delegates, &Delegate{Delegation: d, Cert: c, Entry: e, Signs: d.Owner == e.Author && !byDelegate})
	}
	return nil
}
