package blockstore

import (
	"crypto/rand"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/openpgp"
)

// writebackStep is how much of a large draft is handed to the disk at a time.
const writebackStep = 16 << 20

// A blueprint is all about a new message but its content.
type blueprint struct {
	audience
	label      openpgp.Label
	generation int
	armor      bool // in a plain folder only
}

func newVersionID() (id [16]byte) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// blueprintFor plans the message that follows old, which may be nil, as n's.
func (v *Vault) blueprintFor(n *node, old *version, to audience) blueprint {
	b := blueprint{audience: to, label: openpgp.Label{Vault: to.roster.VaultID, Kind: n.kind(), Version: v.lateEdits.versionAfter(n, old)}}
	if old != nil {
		b.generation = old.header.Generation + 1
	}
	if to.roster.Plain {
		v.tree.locked(func() { b.armor = strings.HasSuffix(n.someLink().stored, ".asc") })
	}
	return b
}

// A draft is a message being written to a temporary file.
type draft struct {
	blueprint
	v    *Vault
	work *backing.Dir
	temp *backing.Temp
	sink sink

	writer  io.WriteCloser  // nil once it is closed
	stored  *openpgp.Writer // the same, if it writes our layout
	written int64
	lost    error // set if what was written can no longer be saved
}

func (v *Vault) newTempDraft(b blueprint) (*draft, error) {
	work, temp, err := v.work.createTemp()
	if err != nil {
		return nil, err
	}
	return &draft{blueprint: b, v: v, work: work, temp: temp, sink: sink{file: temp.File}}, nil
}

func (v *Vault) newDraft(b blueprint) (*draft, error) {
	d, err := v.newTempDraft(b)
	if err != nil {
		return nil, err
	}
	if b.roster.Plain { // pass would warn of a signature by a key that it does not know
		d.writer, err = openpgp.Encrypt(&d.sink, openpgp.EncryptOptions{To: b.recipients, Armor: b.armor})
	} else if d.stored, err = v.newWriter(&d.sink, b); err == nil {
		d.writer = d.stored
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (v *Vault) newWriter(dst io.Writer, b blueprint) (*openpgp.Writer, error) {
	envelope, err := v.envelopeFor(b.recipients)
	if err != nil {
		return nil, err
	}
	return openpgp.NewWriter(dst, envelope, b.signer, b.label, b.generation)
}

// Write takes all of p or nothing. After a failure of the disk it can be tried again.
func (d *draft) Write(p []byte) (int, error) {
	if d.lost != nil {
		return 0, d.lost
	}
	if err := d.sink.catchUp(); err != nil {
		return 0, err
	}
	if _, d.lost = d.writer.Write(p); d.lost != nil {
		return 0, d.lost
	}
	d.written += int64(len(p))
	return len(p), nil
}

// finish completes the message. On success the version owns the draft; on
// failure it can be tried again.
func (d *draft) finish() (*version, error) {
	if d.writer != nil && d.lost == nil {
		d.lost, d.writer = d.writer.Close(), nil
	}
	if d.lost != nil {
		return nil, d.lost
	}
	if err := d.sink.catchUp(); err != nil {
		return nil, err
	}
	if d.lost = d.temp.Finish(); d.lost != nil {
		return nil, d.lost
	}
	m := &version{v: d.v, file: d.temp.File, roster: d.roster, draft: d, head: headOf(d.sink.start)}
	m.info.Size = d.sink.size
	if !d.roster.Plain {
		m.header = openpgp.Header{Stored: true, Kind: d.label.Kind, HasAttrs: len(d.label.Attrs) > 0, Size: d.written, Generation: d.generation}
	}
	m.verified = &verified{roster: d.roster, label: d.label, ours: !d.roster.Plain, size: d.written}
	return m, nil
}

// ending returns how much of the temporary file is written, and the bytes that
// would make that a whole message. They must be kept as secret as plaintext.
func (d *draft) ending() (written int64, ending []byte, err error) {
	if d.lost != nil {
		return 0, nil, d.lost
	}
	if d.writer != nil {
		if ending, err = d.stored.Ending(); err != nil {
			return 0, nil, err
		}
	}
	d.sink.mu.Lock()
	defer d.sink.mu.Unlock()
	return d.sink.size, slices.Concat(d.sink.backlog, ending), nil
}

func (d *draft) close() {
	if d.stored != nil && d.writer != nil {
		d.stored.Abort()
	}
	d.temp.Close()
	d.work.Close()
}

// compose writes a whole message with the content of src.
func (v *Vault) compose(b blueprint, src io.WriterTo) (*version, error) {
	d, err := v.newDraft(b)
	if err != nil {
		return nil, err
	}
	_, err = src.WriteTo(d)
	return d.finishOrClose(err)
}

// rewrap copies the verified message m with its session key wrapped for b's recipients.
func (v *Vault) rewrap(m *version, b blueprint) (*version, error) {
	reader, err := m.opened()
	if err != nil {
		return nil, err
	}
	b.label = m.label
	d, err := v.newTempDraft(b)
	if err != nil {
		return nil, err
	}
	d.written = m.size
	return d.finishOrClose(reader.Rewrap(impatient{&d.sink}, b.recipients, b.generation))
}

func (d *draft) finishOrClose(err error) (m *version, _ error) {
	if err == nil {
		m, err = d.finish()
	}
	if err != nil {
		d.close()
	}
	return m, err
}

// A sink appends to a file. What the disk refuses is kept and tried again,
// because it may hold writes that have already returned: a program that meets
// a full disk can then make room and carry on. The draft stops taking input
// while there is a backlog, which bounds it.
type sink struct {
	file   *backing.File
	behind atomic.Bool  // there is a backlog
	stored atomic.Int64 // size, for those who must not wait for a write

	mu      sync.Mutex
	start   []byte // the first headSize bytes
	size    int64
	flushed int64
	backlog []byte
}

// Write never fails.
func (s *sink) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.start = append(s.start, p[:min(len(p), headSize-len(s.start))]...)
	n := 0
	if len(s.backlog) == 0 {
		n, _ = s.put(p)
	}
	s.backlog = append(s.backlog, p[n:]...)
	s.behind.Store(len(s.backlog) > 0)
	return len(p), nil
}

func (s *sink) put(p []byte) (int, error) {
	n, err := s.file.WriteAt(p, s.size)
	if s.size += int64(n); s.size-s.flushed >= writebackStep {
		s.file.StartWriteback(s.flushed, s.size-s.flushed)
		s.flushed = s.size
	}
	s.stored.Store(s.size)
	return n, err
}

// catchUp writes the backlog.
func (s *sink) catchUp() error {
	if !s.behind.Load() { // without waiting for a write in progress
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.put(s.backlog)
	s.backlog = slices.Delete(s.backlog, 0, n)
	s.behind.Store(len(s.backlog) > 0)
	return err
}

// impatient is a sink that fails at once.
type impatient struct{ *sink }

func (w impatient) Write(p []byte) (int, error) {
	n, _ := w.sink.Write(p)
	return n, w.catchUp()
}
