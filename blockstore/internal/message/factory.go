// Package message reads and writes the single OpenPGP messages of a vault,
// with the keys and the members of the moment.
//
// A [Factory] opens a file as a [Stored] message, which must be verified before it
// gives any content. To write one, describe it in a [Spec] and fill a [Draft], which
// encrypts into a temporary file and ends as a Stored message too. Where a message
// is in the tree is not this package's business.
package message

import (
	"context"
	"crypto/rand"
	"errors"
	"io"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// A Factory opens and writes the messages of one vault. It is safe for concurrent use.
type Factory struct {
	ctx       context.Context // ends when the vault closes
	access    *keys.Access
	members   *members.Tracker
	work      *workdir.Dir
	envelopes envelopeSupply
}

// NewFactory returns a factory that works until ctx ends.
func NewFactory(ctx context.Context, access *keys.Access, members *members.Tracker, work *workdir.Dir) *Factory {
	return &Factory{ctx: ctx, access: access, members: members, work: work}
}

// Wait returns once the factory's context has ended its background work.
func (f *Factory) Wait() { f.envelopes.refills.Wait() }

// A PromptPolicy says how far opening a message may go.
type PromptPolicy bool

const (
	// MayPrompt allows whatever it takes.
	MayPrompt PromptPolicy = false
	// NoPrompt allows no PIN prompt and no costly password hashing.
	NoPrompt PromptPolicy = true
)

// ReadOptions returns the options for reading messages as the members of roster sign them.
func (f *Factory) ReadOptions(roster *keys.Roster, policy PromptPolicy) openpgp.Options {
	return openpgp.Options{
		Keyring:       f.access.Keyring(roster, bool(policy)),
		AllowUnsigned: roster.AllowUnsigned,
		Scratch:       f.work.LocalScratch,
		Frugal:        bool(policy),
	}
}

// Open opens a stored file of dir, without verifying it.
func (f *Factory) Open(dir *backing.Dir, stored string) (*Stored, error) {
	file, err := dir.Open(stored)
	if err != nil {
		return nil, err
	}
	return f.FromFile(file, f.members.Fresh().Roster)
}

// OpenWorkFile is Open for a message in a work directory.
func (f *Factory) OpenWorkFile(name workdir.File) (*Stored, error) {
	file, err := f.work.OpenFile(name)
	if err != nil {
		return nil, err
	}
	return f.FromFile(file, f.members.Fresh().Roster)
}

// FromFile returns the message in file, which it takes over, to be judged by roster.
func (f *Factory) FromFile(file *backing.File, roster *keys.Roster) (*Stored, error) {
	m := &Stored{factory: f, File: file, Roster: roster}
	if err := m.readHeader(); err != nil {
		file.Close()
		return nil, err
	}
	return m, nil
}

// A Spec is all about a new message but its content.
type Spec struct {
	members.Audience
	Label      openpgp.Label
	Generation int
	Armor      bool // in a plain folder only
}

// NewVersionID returns a random version ID.
func NewVersionID() (id [16]byte) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// Compose writes a whole message with the content of src.
func (f *Factory) Compose(spec Spec, src io.WriterTo) (*Stored, error) {
	d, err := f.NewDraft(spec)
	if err != nil {
		return nil, err
	}
	_, err = src.WriteTo(d)
	return d.finishOrClose(err)
}

// Rewrap copies the verified message m with its session key wrapped for the recipients of spec.
func (f *Factory) Rewrap(m *Stored, spec Spec) (*Stored, error) {
	return f.copyOf(m, spec, func(reader *openpgp.Reader, dst io.Writer) error {
		return reader.Rewrap(dst, spec.Recipients, spec.Generation)
	})
}

// Reencrypt copies the verified message m, with its signature, under a new
// session key for the recipients of spec. All that it writes also goes to progress.
func (f *Factory) Reencrypt(m *Stored, spec Spec, progress io.Writer) (*Stored, error) {
	envelope, err := f.envelopes.take(f.ctx, spec.Recipients)
	if err != nil {
		return nil, err
	}
	return f.copyOf(m, spec, func(reader *openpgp.Reader, dst io.Writer) error {
		return reader.Reencrypt(io.MultiWriter(progress, dst), envelope, spec.Generation)
	})
}

func (f *Factory) copyOf(m *Stored, spec Spec, write func(*openpgp.Reader, io.Writer) error) (*Stored, error) {
	reader, err := m.opened()
	if err != nil {
		return nil, err
	}
	spec.Label = m.Label
	d, err := f.newTempDraft(spec)
	if err != nil {
		return nil, err
	}
	d.written = m.Size
	return d.finishOrClose(write(reader, failFast{&d.sink}))
}

// Seal writes a short message to dst.
func (f *Factory) Seal(dst io.Writer, spec Spec, content []byte) error {
	w, _, err := f.newWriter(dst, spec)
	if err != nil {
		return err
	}
	_, err = w.Write(content)
	return errors.Join(err, w.Close())
}

// newWriter also returns the writer as an openpgp.Writer, if it writes the stored layout.
func (f *Factory) newWriter(dst io.Writer, spec Spec) (io.WriteCloser, *openpgp.Writer, error) {
	if spec.Roster.Plain { // pass would warn of a signature by a key that it does not know
		w, err := openpgp.Encrypt(dst, openpgp.EncryptOptions{To: spec.Recipients, Armor: spec.Armor})
		return w, nil, err
	}
	envelope, err := f.envelopes.take(f.ctx, spec.Recipients)
	if err != nil {
		return nil, nil, err
	}
	w, err := openpgp.NewWriter(dst, envelope, spec.Signer, spec.Label, spec.Generation)
	if err != nil {
		return nil, nil, err
	}
	return w, w, nil
}
