package transfer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/openpgp"
)

func (e *Exporter) reportStandIns(dir string, l listing.Listing) {
	for _, stored := range l.Undecodable {
		e.AddProblem(report.Problem{Path: dir, Kind: report.KindName, Detail: "the name of " + stored + " cannot be read, so it is exported under that stored name"})
	}
}

// salvage writes to f what is left of the damaged file n.
func (e *Exporter) salvage(n *inode.Node, at string, f *os.File) error {
	m, err := e.Tree.OpenMessage(n)
	if err != nil {
		return err
	}
	defer m.Close()
	if err := f.Truncate(0); err != nil {
		return err
	}
	size, lost, err := openpgp.Salvage(e.Ctx, m.File, m.Info.Size, m.ReadOptions(message.MayPrompt), func(off int64, p []byte) error {
		_, err := f.WriteAt(p, off)
		return err
	})
	switch damaged := errors.Is(err, openpgp.ErrCorrupt); {
	case damaged && m.Roster.AllowUnsigned:
		return e.salvageUnverified(m, at, f)
	case damaged:
		return fmt.Errorf("nothing of it can be authenticated, and only with --allow-unsigned is the rest saved: %w", err)
	case err != nil:
		return fmt.Errorf("nothing of it can be authenticated: %w", err)
	}
	detail := "salvaged whole"
	if len(lost) > 0 {
		ranges := make([]string, len(lost))
		for i, r := range lost {
			ranges[i] = fmt.Sprintf("%d-%d", r.Offset, r.Offset+r.Length-1)
		}
		detail = "salvaged; lost and left as zeros: bytes " + strings.Join(ranges, ", ")
	}
	e.AddProblem(report.Problem{Path: at, Kind: report.KindDamaged, Detail: detail})
	if err := f.Truncate(size); err != nil {
		return err
	}
	return e.salvageJournal(m, at, f)
}

// salvageUnverified saves what can be decrypted of a message that has lost its signature.
func (e *Exporter) salvageUnverified(m *message.Stored, at string, f *os.File) error {
	size, err := openpgp.SalvageUnverified(e.Ctx, io.NewOffsetWriter(f, 0), m.File, m.Info.Size, m.ReadOptions(message.MayPrompt))
	if err != nil {
		return fmt.Errorf("nothing of it can be decrypted: %w", err)
	}
	e.AddProblem(report.Problem{
		Path: at, Kind: report.KindDamaged,
		Detail: fmt.Sprintf("salvaged %d bytes, which are not authentic: it is cut short or damaged, so its end may be missing and anybody could have changed it", size),
	})
	return e.salvageJournal(m, at, f)
}
