package message

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/report"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

const (
	// HeaderHashSize covers the start of a message's first wrapped session key,
	// which no other message shares, and is one disk sector.
	HeaderHashSize = 512
	// BriefWait bounds a wait for gpg-agent by a caller who holds a lock.
	BriefWait = 2 * time.Second
)

// A HeaderHash identifies a message without a key.
type HeaderHash [8]byte

// HashHeader returns the HeaderHash of the message that begins with start.
func HashHeader(start []byte) HeaderHash {
	sum := sha256.Sum256(start[:min(len(start), HeaderHashSize)])
	return HeaderHash(sum[:])
}

// Verified is what authenticating a message has shown. It is immutable.
type Verified struct {
	Label   openpgp.Label
	Ours    bool // a member signed the label, and it names this vault
	Size    int64
	Content []byte // all of it, or nil

	stamp  backing.Stamp // of the stored file at the time
	roster *keys.Roster  // whose members could have signed it
}

// IsOf reports whether v, which may be nil, was made from the stored file with the given stamp.
func (v *Verified) IsOf(stamp backing.Stamp) bool { return v != nil && v.stamp == stamp }

// WithContent returns a copy of v that holds the whole content.
func (v *Verified) WithContent(content []byte) *Verified {
	known := *v
	known.Content = content
	return &known
}

// A Stored is one stored message, open for reading. It stays readable when
// another takes its place in the vault.
type Stored struct {
	File       *backing.File
	Info       backing.Info
	Header     openpgp.Header // not authentic
	HeaderHash HeaderHash
	Roster     *keys.Roster
	Draft      *Draft // that wrote it, if this process did

	*Verified // nil until it has been verified

	factory *Factory
	mu      sync.Mutex
	reader  *openpgp.Reader // made on first use
}

// readHeader leaves damage for Verify to report.
func (m *Stored) readHeader() (err error) {
	if m.Info, err = m.File.Stat(); err != nil {
		return err
	}
	if !m.Info.IsFile() {
		return syscall.ENOENT
	}
	start := make([]byte, min(m.Info.Size, HeaderHashSize))
	if _, err := m.File.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	m.HeaderHash = HashHeader(start)
	if m.Header, err = openpgp.Peek(m.File, m.Info.Size); report.IsSystemError(err) {
		return err
	}
	return nil
}

// SetInstalled records how a message that this process wrote looks now that it is in the tree.
func (m *Stored) SetInstalled(info backing.Info) { m.Info, m.stamp = info, info.Stamp }

// SameAs reports whether two stored files hold one encryption.
func (m *Stored) SameAs(other *Stored) bool {
	return m.HeaderHash == other.HeaderHash && m.Info.Size == other.Info.Size
}

// IsOurs reports whether m, which may be nil, has been verified as signed by a member for this vault.
func (m *Stored) IsOurs() bool { return m != nil && m.Verified != nil && m.Ours }

// ReadOptions returns the options with which Verify reads the message.
func (m *Stored) ReadOptions(policy PromptPolicy) openpgp.Options {
	return m.factory.ReadOptions(m.Roster, policy)
}

// Verify authenticates the message as being of the given kind.
func (m *Stored) Verify(ctx context.Context, kind openpgp.Kind, policy PromptPolicy) error {
	return m.VerifyWith(ctx, kind, m.ReadOptions(policy))
}

// VerifyBriefly is Verify for a caller who holds a lock.
func (m *Stored) VerifyBriefly(kind openpgp.Kind) error {
	ctx, cancel := context.WithTimeout(m.factory.ctx, BriefWait)
	defer cancel()
	return m.Verify(ctx, kind, NoPrompt)
}

// VerifyWith is Verify with other options.
func (m *Stored) VerifyWith(ctx context.Context, kind openpgp.Kind, o openpgp.Options) error {
	if m.Info.Size == 0 {
		return fmt.Errorf("%w: the stored file is empty", openpgp.ErrCorrupt)
	}
	return m.VerifyFrom(ctx, io.NewSectionReader(m.File, 0, m.Info.Size), kind, o)
}

// VerifyFrom is VerifyWith for a message whose bytes are not just those of its file.
func (m *Stored) VerifyFrom(ctx context.Context, src *io.SectionReader, kind openpgp.Kind, o openpgp.Options) error {
	reader, err := openpgp.Open(ctx, src, src.Size(), o)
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
	m.Verified = &Verified{
		stamp: m.Info.Stamp, roster: m.Roster, Label: label, Size: reader.Size(),
		Ours: signed && label.Vault == m.Roster.VaultID,
	}
	return nil
}

// Reuse takes over an earlier verification, which may be nil, if it was of this
// very file under the same members. Reading then still authenticates.
func (m *Stored) Reuse(earlier *Verified) bool {
	if !earlier.IsOf(m.Info.Stamp) || earlier.roster != m.Roster || !earlier.Ours {
		return false
	}
	m.Verified = earlier
	return true
}

// Peek returns what VerifyBriefly would show, or nil, and leaves m as it is.
func (m *Stored) Peek() *Verified {
	twin := &Stored{factory: m.factory, File: m.File, Info: m.Info, Roster: m.Roster}
	if twin.VerifyBriefly(m.Header.Kind) == nil {
		_ = twin.reader.Close()
	}
	return twin.Verified
}

// opened returns the reader of a verified message.
func (m *Stored) opened() (*openpgp.Reader, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reader != nil {
		return m.reader, nil
	}
	var reader *openpgp.Reader
	var err error
	if m.Draft != nil && m.Draft.stored != nil {
		reader, err = m.Draft.stored.Reopen(m.File)
	} else {
		reader, err = openpgp.Open(m.factory.ctx, m.File, m.Info.Size, m.ReadOptions(MayPrompt))
	}
	if err != nil {
		return nil, err
	}
	if _, signed := reader.Label(); reader.Size() != m.Size || m.Ours && (!signed || reader.Claimed().Version != m.Label.Version) {
		_ = reader.Close()
		return nil, fmt.Errorf("%w: it was overwritten while open", openpgp.ErrCorrupt)
	}
	m.reader = reader
	return reader, nil
}

// ReadAt returns authenticated content.
func (m *Stored) ReadAt(p []byte, off int64) (int, error) {
	if m.Content != nil {
		return bytes.NewReader(m.Content).ReadAt(p, off)
	}
	reader, err := m.opened()
	if err != nil {
		return 0, err
	}
	return reader.ReadAt(p, off)
}

// Plaintext returns a reader of the whole content.
func (m *Stored) Plaintext() *io.SectionReader { return io.NewSectionReader(m, 0, m.Size) }

// Check authenticates every byte of the stored file.
func (m *Stored) Check(ctx context.Context) error {
	reader, err := m.opened()
	if err != nil {
		return err
	}
	return reader.Check(ctx)
}

// Signer returns the member who signed a message that Verify has opened.
func (m *Stored) Signer() (keys.Member, bool) {
	if key := m.reader.Signer(); key != nil {
		return m.Roster.Owner(key.KeyId)
	}
	return keys.Member{}, false
}

// IsOwn reports whether the user wrote and signed the verified message m, which may be nil.
func (m *Stored) IsOwn() bool {
	if !m.IsOurs() || m.Label.Author != nil {
		return false
	}
	if _, err := m.opened(); err != nil {
		return false
	}
	signer, _ := m.Signer()
	return signer.Self
}

// Author returns the fingerprint of who wrote the content, on its signer's word,
// or nil if that is not known.
func (m *Stored) Author() []byte {
	if m.Ours && m.Label.Author != nil {
		return m.Label.Author
	}
	signer, _ := m.Signer()
	return members.FingerprintOf(signer)
}

// WouldWiden reports whether saving a change to the verified message m, which may
// be nil, could give its content readers whom it was not meant for.
//
// The storage host can plant any message that one member can read, such as a file
// of that member's other vault, and saving it would encrypt all of it to every
// member. The recipients that m lists prove nothing, since the host can add to them.
func (m *Stored) WouldWiden() bool {
	if m == nil || m.Verified == nil || m.Ours || m.Roster.Plain || m.Size == 0 && len(m.Label.Attrs) == 0 {
		return false
	}
	roster := m.factory.members.Fresh().Roster
	recipients, _ := roster.Recipients("") // with none, nothing can be saved
	return slices.ContainsFunc(recipients, func(to openpgp.Recipient) bool {
		owner, _ := roster.Owner(to.Key.KeyId)
		return !owner.Self
	})
}

// Close releases the message. It accepts nil.
func (m *Stored) Close() {
	if m == nil {
		return
	}
	if m.reader != nil {
		_ = m.reader.Close()
	}
	if m.Draft != nil {
		m.Draft.Close()
	}
	m.File.Close()
}
