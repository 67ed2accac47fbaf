package replay

import (
	"bytes"
	"context"
	"errors"
	"io"
	"path"
	"slices"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// AppliesTo reports whether j holds the content that follows the verified message m.
// A rescue file never replaces content, since it may hold only part of what was meant to.
func (j *Journal) AppliesTo(m *message.Stored) bool {
	return j.Saves > 0 && m.IsOurs() && j.RelationOf(m.Label.Version) == journal.Behind && (j.Name.Role == workdir.Journal || m.Size == 0)
}

// NeedsStream reports whether j is a rescue file that builds on another message.
func (j *Journal) NeedsStream() bool { return j.Name.Role != workdir.Journal && !j.SelfContained }

// For returns the newest journal that applies to m, which may be nil or unverified.
func (x *Index) For(m *message.Stored) (*Journal, error) {
	if !m.IsOurs() {
		return nil, nil
	}
	found, err := x.All()
	if i := slices.IndexFunc(found, func(j *Journal) bool { return j.AppliesTo(m) }); i >= 0 && err == nil {
		return found[i], nil
	}
	return nil, err
}

// Apply turns dst, which has the content that j builds on, into that of its last save.
func (x *Index) Apply(ctx context.Context, j *Journal, dst journal.Content) error {
	if j.Name.Role == workdir.Ending { // OpenStream has applied it
		return nil
	}
	return x.replay(ctx, j, dst)
}

func (x *Index) replay(ctx context.Context, j *Journal, dst journal.Content) error {
	return x.withFile(j.Name, func(file *backing.File, _ backing.Info) error {
		return j.Replay(dst, file, x.opener(ctx, j.Name, new(keys.Member)))
	})
}

// opener authenticates the records of a journal, and sets writer to the signer of each.
func (x *Index) opener(ctx context.Context, name workdir.File, writer *keys.Member) journal.Opener {
	roster := x.members.Fresh().Roster
	options := x.messages.ReadOptions(roster, message.NoPrompt)
	unsigned := roster.Plain && name.Place == workdir.InStateDir
	options.AllowUnsigned = unsigned
	return func(sealed []byte) ([]byte, error) {
		r, err := openpgp.Open(ctx, bytes.NewReader(sealed), int64(len(sealed)), options)
		var record []byte
		if err == nil {
			defer r.Close()
			if label, ok := r.Label(); !unsigned && (!ok || label.Vault != roster.VaultID || label.Kind != openpgp.Journal) {
				return nil, journal.ErrBadRecord
			}
			if signer := r.Signer(); signer != nil {
				*writer, _ = roster.Owner(signer.KeyId)
			}
			record, err = io.ReadAll(io.NewSectionReader(r, 0, r.Size()))
		}
		// A whole record that we lack a key or a member's signature for may be readable later.
		if header, _ := openpgp.Peek(bytes.NewReader(sealed), int64(len(sealed))); err != nil &&
			(!header.Stored && !unsigned || errors.Is(err, openpgp.ErrCorrupt) || errors.Is(err, openpgp.ErrUnsupported)) {
			return nil, journal.ErrBadRecord
		}
		return record, err
	}
}

// OpenStream opens the message that a rescue file builds on: a stream that was
// finished, or one that the rescue file completes.
func (x *Index) OpenStream(ctx context.Context, j *Journal) (*message.Stored, error) {
	m, err := x.messages.OpenWorkFile(j.Name.Companion())
	if err != nil {
		return nil, err
	}
	src := io.NewSectionReader(m.File, 0, m.Info.Size)
	if j.Name.Role == workdir.Ending {
		splice := &journal.Splice{Start: m.File}
		err = x.replay(ctx, j, splice)
		src = io.NewSectionReader(splice, 0, splice.Size())
	}
	if err == nil {
		err = m.VerifyFrom(ctx, src, openpgp.File, m.ReadOptions(message.NoPrompt))
	}
	if err == nil && (!m.Ours || m.Label.Version != j.Next) {
		err = errors.New("it belongs to another file")
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// MayOutdate tells without a key whether a journal may have outdated attr, the attributes of n.
func (x *Index) MayOutdate(n *inode.Node, attr inode.Attr) bool {
	if !n.IsRegular() {
		return false
	}
	found, err := x.All()
	if len(found) == 0 || err != nil {
		return err != nil
	}
	state := n.State()
	return !state.Unsaved && slices.ContainsFunc(found, func(j *Journal) bool {
		return j.baseSize == attr.Size || j.size == attr.Size || path.Base(j.Last.Path) == state.Link.Name
	})
}

// Correct returns attr, the attributes of n, with the size and time that its journal gives, if it has one.
func (x *Index) Correct(n *inode.Node, attr inode.Attr) inode.Attr {
	if attr.Provisional || !x.MayOutdate(n, attr) {
		return attr
	}
	m, err := x.tree.OpenMessage(n)
	if err != nil {
		attr.Provisional = backing.Exhausted(err)
		return attr
	}
	defer m.Close()
	ctx, cancel := context.WithTimeout(x.ctx, message.BriefWait)
	defer cancel()
	if m.Header.Stored && tree.Verify(ctx, n, m, message.NoPrompt) == nil {
		// An open file keeps the content that it was opened with.
		if j, _ := x.For(m); j != nil && (!n.State().Open || j.size == attr.Size) {
			attr.Size, attr.Mtime = j.size, j.Last.Mtime
		}
	}
	return attr
}
