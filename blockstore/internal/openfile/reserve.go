package openfile

import (
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/room"
	"pgpfs/openpgp"
)

// Upper bounds on what a message adds to its content.
const (
	growthShare        = 128 // framing, tags and checkpoints take less than this part of it
	perRecipient       = 2 << 10
	classicalSignature = 3 << 10
	largestSignature   = 48 << 10
)

// maxUncheckedHole is the largest jump in size that needs room only in a journal.
const maxUncheckedHole = 1 << 20

// A reservation works out how much disk space a file's next save needs, so that
// the write, truncate or open which asks for too much is what fails.
type reservation struct {
	f *File
	*room.Claim
	overhead int64 // what a message adds to its content; 0 until it is needed
	armored  bool
}

// messageSize bounds the stored length of content of the given size.
func (r *reservation) messageSize(size int64) (int64, error) {
	f := r.f
	if r.overhead == 0 {
		to, err := f.cfg.Members.AudienceIn(f.cfg.Members.Last().Roster, f.node)
		if err != nil {
			return 0, err
		}
		r.overhead = int64(len(to.Recipients))*perRecipient + classicalSignature
		if to.Signer != nil && to.Signer.PubKeyAlgo > packet.PubKeyAlgoEd448 {
			r.overhead += largestSignature
		}
		r.armored = to.Roster.Plain && f.cfg.Editor.SpecFor(f.node, nil, to).Armor
	}
	if size/growthShare+r.overhead > f.table.maxFileSize-size {
		return 0, syscall.EFBIG
	}
	length := size + size/growthShare + r.overhead
	if len(f.attrs) > 0 {
		length += openpgp.MaxAttrs
	}
	if r.armored {
		length += length / 2
	}
	return length, nil
}

// journalSize bounds the records of a save with so many changed bytes.
func (r *reservation) journalSize(changed int64) int64 {
	return changed + changed/growthShare + journal.Records(changed)*r.overhead
}

// checkHole refuses a jump to a size that could never be stored. A message has no
// holes, so otherwise the next commit would fill the disk with encrypted zeros.
func (r *reservation) checkHole(size int64) error {
	if size-r.f.content.Size() <= maxUncheckedHole {
		return nil
	}
	return r.f.cfg.Room.CheckCapacity(size)
}

// reserve claims the space for a save of the file once it has the given size,
// and written has changed.
func (r *reservation) reserve(size int64, written overlay.Extent) error {
	f := r.f
	if f.node.Nameless() { // it is not going to be saved
		return f.cfg.Room.Check(written.End - written.Start)
	}
	whole, err := r.messageSize(size)
	d := f.content.stream
	switch {
	case err != nil:
		return err
	case size == 0:
	case d != nil && (written.Start == d.Written() || written.End == 0 && size >= d.Written()):
		whole -= d.OnDisk()
	case d != nil:
		return r.reserveRewrite(size)
	case f.journal.isPossible():
		// A new journal repeats all changes, so it needs room for them. Looking
		// costs a system call, which only the first write after a save pays.
		if f.state == journaled {
			f.journal.endUnlessItTakesMore()
		}
		f.journal.restartIfEnded()
		whole = min(whole, r.journalSize(f.content.UnloggedBytes(written)))
	}
	return r.Resize(whole)
}

// reserveRewrite claims the space for a new message, and for finishing the stream first.
func (r *reservation) reserveRewrite(size int64) error {
	whole, err := r.messageSize(size)
	if err != nil {
		return err
	}
	if d := r.f.content.stream; d != nil {
		finished, _ := r.messageSize(d.Written()) // its writes have passed this
		whole += max(0, finished-d.OnDisk())
	}
	return r.Resize(whole + openpgp.MaxAttrs)
}

// reserveCommit fails with ENOSPC instead of filling the disk in vain. A file
// that can do with its journal also leaves the claims of others alone.
func (r *reservation) reserveCommit() error {
	f := r.f
	whole, err := r.messageSize(f.content.Size())
	switch {
	case err != nil:
		return err
	case f.content.stream != nil || f.content.baseIsAll:
		return nil
	case f.state == journaled || f.journal.isPossible():
		return r.Resize(whole)
	case whole > maxUncheckedHole && !f.cfg.Room.Fits(f.content.Size()):
		return syscall.ENOSPC
	}
	return nil
}

// claimedScratch is a scratch file on the vault's disk that leaves claimed space alone.
type claimedScratch struct {
	overlay.ScratchFile
	room *room.Ledger
	end  int64
}

func (t *Table) newScratch() (overlay.ScratchFile, error) {
	file, err := t.cfg.Work.Scratch()
	if err != nil {
		return nil, err
	}
	return &claimedScratch{ScratchFile: file, room: t.cfg.Room}, nil
}

func (s *claimedScratch) WriteAt(p []byte, off int64) (int, error) {
	if end := off + int64(len(p)); end > s.end {
		if err := s.room.Check(end - s.end); err != nil {
			return 0, err
		}
		s.end = end
	}
	return s.ScratchFile.WriteAt(p, off)
}
