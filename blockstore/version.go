package blockstore

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"sync"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

const (
	// headSize covers the start of a message's first wrapped session key, which
	// no other message shares, and is one disk sector.
	headSize = 512
	// maxRemembered is the largest content that is kept after its file is closed.
	maxRemembered = 64 << 10
)

// A head identifies a message without a key.
type head [8]byte

func headOf(start []byte) head {
	sum := sha256.Sum256(start[:min(len(start), headSize)])
	return head(sum[:])
}

// verified is what authenticating a message has shown. It is immutable.
type verified struct {
	stamp   backing.Stamp // of the stored file at the time
	roster  *keys.Roster  // whose members could have signed it
	label   openpgp.Label
	ours    bool // a member signed the label, and it names this vault
	size    int64
	content []byte // all of it, or nil
}

// A version is one stored message, open for reading. It stays readable when
// another takes its place in the vault.
type version struct {
	v      *Vault
	file   *backing.File
	info   backing.Info
	header openpgp.Header
	head   head
	roster *keys.Roster
	draft  *draft // that wrote it, if this process did

	*verified // nil until verify succeeds

	mu     sync.Mutex
	reader *openpgp.Reader // made on first use
}

// openVersion opens the stored message of n, without verifying it.
func (v *Vault) openVersion(n *node) (*version, error) {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	s, err := v.locate(n)
	if backing.Missing(err) {
		return v.openGhost(n)
	}
	if err != nil {
		return nil, err
	}
	defer s.in.Close()
	m, err := v.openMessage(s.in, s.stored)
	if backing.Missing(err) {
		return nil, syscall.ESTALE
	}
	return m, err
}

// openGhost serves a program that looked a name up just before a rename
// replaced it. On any other filesystem its open would succeed.
func (v *Vault) openGhost(n *node) (*version, error) {
	file, err := (*backing.File)(nil), error(syscall.ESTALE)
	v.tree.locked(func() {
		if n.ghost != nil && v.tree.nodes[n.id] == n {
			file, err = n.ghost.Dup()
		}
	})
	if err != nil {
		return nil, err
	}
	return v.versionIn(file)
}

func (v *Vault) openMessage(dir *backing.Dir, stored string) (*version, error) {
	file, err := dir.Open(stored)
	if err != nil {
		return nil, err
	}
	return v.versionIn(file)
}

func (v *Vault) versionIn(file *backing.File) (*version, error) {
	return v.versionUnder(v.freshView().roster, file)
}

func (v *Vault) versionUnder(roster *keys.Roster, file *backing.File) (*version, error) {
	m := &version{v: v, file: file, roster: roster}
	if err := m.readHeader(); err != nil {
		file.Close()
		return nil, err
	}
	return m, nil
}

// readHeader leaves damage for verify to report.
func (m *version) readHeader() (err error) {
	if m.info, err = m.file.Stat(); err != nil {
		return err
	}
	if !m.info.IsFile() {
		return syscall.ENOENT
	}
	start := make([]byte, min(m.info.Size, headSize))
	if _, err := m.file.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	m.head = headOf(start)
	if m.header, err = openpgp.Peek(m.file, m.info.Size); isSystemError(err) {
		return err
	}
	return nil
}

func (m *version) sighting() *sighting {
	seen := &sighting{Info: m.info, header: m.header, damaged: m.info.Size == 0}
	seen.Links = m.v.work.realLinks(m.info)
	return seen
}

// sameMessage reports whether two stored files hold one encryption.
func (m *version) sameMessage(other *version) bool {
	return m.head == other.head && m.info.Size == other.info.Size
}

// A manner says how far opening a message may go.
type manner bool

const (
	fully   manner = false
	quietly manner = true // no PIN prompt and no costly password hashing
)

func (v *Vault) readOptions(roster *keys.Roster, how manner) openpgp.Options {
	return openpgp.Options{
		Keyring:       v.access.Keyring(roster, bool(how)),
		AllowUnsigned: roster.AllowUnsigned,
		Scratch:       v.work.localScratch,
		Frugal:        bool(how),
	}
}

// verify authenticates the message as being of the given kind.
func (m *version) verify(ctx context.Context, kind openpgp.Kind, how manner) error {
	return m.verifyWith(ctx, kind, m.v.readOptions(m.roster, how))
}

func (m *version) verifyWith(ctx context.Context, kind openpgp.Kind, o openpgp.Options) error {
	if m.info.Size == 0 {
		return fmt.Errorf("%w: the stored file is empty", openpgp.ErrCorrupt)
	}
	return m.verifyFrom(ctx, m.file, m.info.Size, kind, o)
}

// verifyBriefly is verify for a regular file, by a caller who holds a lock.
func (m *version) verifyBriefly() error {
	ctx, cancel := context.WithTimeout(m.v.ctx, reconcileTimeout)
	defer cancel()
	return m.verify(ctx, openpgp.File, quietly)
}

// verifyFrom is verifyWith for a message whose bytes are not just those of its file.
func (m *version) verifyFrom(ctx context.Context, src io.ReaderAt, size int64, kind openpgp.Kind, o openpgp.Options) error {
	reader, err := openpgp.Open(ctx, src, size, o)
	if err != nil {
		return err
	}
	label := reader.Claimed()
	if label.Kind != kind {
		_ = reader.Close()
		return fmt.Errorf("%w: it is a message of another kind", openpgp.ErrCorrupt)
	}
	_, signed := reader.Label()
	m.reader = reader
	m.verified = &verified{
		stamp: m.info.Stamp, roster: m.roster, label: label, size: reader.Size(),
		ours: signed && label.Vault == m.roster.VaultID,
	}
	return nil
}

// verifyFor is verify for the stored message of n. It is free if that was done
// before, and nothing has changed since. Reading then still authenticates.
func (m *version) verifyFor(ctx context.Context, n *node, how manner) error {
	t := m.v.tree
	t.mu.Lock()
	known := n.verified
	t.mu.Unlock()
	switch {
	case m.verified != nil:
	case known != nil && known.stamp == m.info.Stamp && known.roster == m.roster && known.ours:
		m.verified = known
	default:
		if err := m.verify(ctx, n.kind(), how); err != nil {
			return err
		}
	}
	t.locked(func() { n.verified = m.verified })
	return nil
}

// opened returns the reader of a verified message.
func (m *version) opened() (*openpgp.Reader, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reader != nil {
		return m.reader, nil
	}
	var reader *openpgp.Reader
	var err error
	if m.draft != nil && m.draft.stored != nil {
		reader, err = m.draft.stored.Reopen(m.file)
	} else {
		reader, err = openpgp.Open(m.v.ctx, m.file, m.info.Size, m.v.readOptions(m.roster, fully))
	}
	if err != nil {
		return nil, err
	}
	if _, signed := reader.Label(); reader.Size() != m.size || m.ours && (!signed || reader.Claimed().Version != m.label.Version) {
		_ = reader.Close()
		return nil, fmt.Errorf("%w: it was overwritten while open", openpgp.ErrCorrupt)
	}
	m.reader = reader
	return reader, nil
}

// ReadAt returns authenticated content.
func (m *version) ReadAt(p []byte, off int64) (int, error) {
	if m.content != nil {
		return bytes.NewReader(m.content).ReadAt(p, off)
	}
	reader, err := m.opened()
	if err != nil {
		return 0, err
	}
	return reader.ReadAt(p, off)
}

// check authenticates every byte of the stored file.
func (m *version) check(ctx context.Context) error {
	reader, err := m.opened()
	if err != nil {
		return err
	}
	return reader.Check(ctx)
}

func (m *version) plaintext() *io.SectionReader { return io.NewSectionReader(m, 0, m.size) }

// close accepts nil.
func (m *version) close() {
	if m == nil {
		return
	}
	if m.reader != nil {
		_ = m.reader.Close()
	}
	if m.draft != nil {
		m.draft.close()
	}
	m.file.Close()
}
