package blockstore

import (
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/openpgp"
)

// This file works out how much disk space a file's next save needs, so that
// the write, truncate or open which asks for too much is what fails.

// Upper bounds on what a message adds to its content.
const (
	growthShare        = 128 // framing, tags and checkpoints take less than this part of it
	perRecipient       = 2 << 10
	classicalSignature = 3 << 10
	largestSignature   = 48 << 10
)

// messageSize bounds the stored length of content of the given size.
func (f *file) messageSize(size int64) (int64, error) {
	roster := f.v.lastView().roster
	if f.overhead == 0 {
		to, err := f.v.audienceIn(roster, f.node)
		if err != nil {
			return 0, err
		}
		f.overhead = int64(len(to.recipients))*perRecipient + classicalSignature
		if to.signer != nil && to.signer.PubKeyAlgo > packet.PubKeyAlgoEd448 {
			f.overhead += largestSignature
		}
	}
	if size > f.v.maxFileSize/2 && size/growthShare+f.overhead > f.v.maxFileSize-size {
		return 0, syscall.EFBIG
	}
	length := size + size/growthShare + f.overhead
	if len(f.attrs) > 0 {
		length += openpgp.MaxAttrs
	}
	if roster.Plain && f.v.blueprintFor(f.node, nil, audience{roster: roster}).armor {
		length += length / 2
	}
	return length, nil
}

// reserve claims the space for a save of the file once it has the given size,
// and written has changed. It needs f.mu.
func (f *file) reserve(size int64, written overlay.Extent) error {
	if f.nameless() { // it is not going to be saved
		return f.v.room.Check(written.End - written.Start)
	}
	whole, err := f.messageSize(size)
	if err != nil {
		return err
	}
	if d := f.stream; d != nil && size > 0 {
		if written.Start == d.written || written.End == 0 && size >= d.written {
			return f.claim.Resize(f.withLinks(whole) - d.sink.stored.Load())
		}
		return f.reserveRewrite(size)
	}
	if size > 0 && f.canJournal() {
		f.restartJournalIfFull()
		return f.claim.Resize(min(whole, f.journalSize(f.content.UnloggedBytes(written))))
	}
	return f.claim.Resize(f.withLinks(whole))
}

// reserveRewrite claims the space for a new message, and for finishing the stream first.
func (f *file) reserveRewrite(size int64) error {
	whole, err := f.messageSize(size)
	if err != nil {
		return err
	}
	return f.claim.Resize(f.withLinks(whole) + openpgp.MaxAttrs + f.streamRest(0))
}

// streamRest bounds what the stream, if any, has yet to write for content of at least size.
func (f *file) streamRest(size int64) int64 {
	if f.stream == nil {
		return 0
	}
	length, _ := f.messageSize(max(size, f.stream.written)) // its writes have passed this
	return max(0, length-f.stream.sink.stored.Load())
}

// journalSize bounds the records of a save with so many changed bytes.
func (f *file) journalSize(changed int64) int64 {
	return changed + changed/growthShare + journal.Records(changed)*(f.overhead+int64(len(f.path())))
}

// withLinks adds the growth of a stored file that has to be overwritten in place.
func (f *file) withLinks(length int64) int64 {
	if f.stored != nil && f.stored.info.Links > 1 {
		return length + max(0, length-f.stored.info.Size)
	}
	return length
}

// reserveCommit fails with ENOSPC instead of filling the disk in vain. A file
// that can do with its journal also leaves the claims of others alone.
func (f *file) reserveCommit() error {
	whole, err := f.messageSize(f.content.Size())
	switch {
	case err != nil:
		return err
	case f.stream != nil || f.baseIsAll:
		return nil
	case f.state == journaled || f.canJournal():
		return f.claim.Resize(f.withLinks(whole))
	case whole > maxUncheckedHole && !f.v.room.Fits(f.content.Size()):
		return syscall.ENOSPC
	}
	return nil
}

// claimedScratch is a scratch file on the vault's disk that leaves claimed space alone.
type claimedScratch struct {
	overlay.ScratchFile
	v   *Vault
	end int64
}

func (s *claimedScratch) WriteAt(p []byte, off int64) (int, error) {
	if end := off + int64(len(p)); end > s.end {
		if err := s.v.room.Check(end - s.end); err != nil {
			return 0, err
		}
		s.end = end
	}
	return s.ScratchFile.WriteAt(p, off)
}

func (v *Vault) overlayScratch() (overlay.ScratchFile, error) {
	file, err := v.work.overlayScratch()
	if err != nil {
		return nil, err
	}
	return &claimedScratch{ScratchFile: file, v: v}, nil
}
