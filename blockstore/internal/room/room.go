// Package room keeps account of the disk space that unsaved files will need.
//
// A file is encrypted when it is closed, and few programs look at what close
// returns. So each open file holds a [Claim] on the space for its next save, and
// the write that would take the claims beyond the free space is what fails.
// Nothing is allocated: another program can still take the space first.
package room

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

const (
	// marginBlocks is left for directories that grow, and for long names.
	marginBlocks = 4
	// marginFiles is left for the extra name that a file has while it is installed.
	marginFiles = 2

	// A network store is slow to measure. While it has plenty of space, one
	// measurement serves for a while.
	slowMeasure = 200 * time.Microsecond
	plenty      = 256 << 20
	measureLife = time.Second
)

// A Ledger holds the claims on one disk. It is safe for concurrent use.
type Ledger struct {
	measure func() (backing.Space, error)

	mu        sync.Mutex
	bytes     int64 // of all claims, in whole blocks
	files     int64
	overQuota int // claims whose last save met a quota, which statfs does not show

	space      backing.Space
	validUntil time.Time
	granted    int64 // since space was measured
}

// NewLedger returns a ledger for the disk that measure describes.
func NewLedger(measure func() (backing.Space, error)) *Ledger { return &Ledger{measure: measure} }

// A Claim is the space for one file. Its zero size claims nothing.
type Claim struct {
	ledger    *Ledger
	bytes     int64
	overQuota bool
}

// NewClaim returns an empty claim.
func (l *Ledger) NewClaim() *Claim { return &Claim{ledger: l} }

// Check fails with ENOSPC or EDQUOT unless bytes can be used now without
// breaking a claim.
func (l *Ledger) Check(bytes int64) error {
	c := l.NewClaim()
	defer c.Release()
	return c.Resize(bytes)
}

// Resize claims the space for a file of the given length in place of what c
// held. If that fails, c is unchanged. It looks at the disk even if the claim
// does not grow, since another program may have filled it.
func (c *Claim) Resize(bytes int64) error {
	l := c.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.overQuota > 1 || l.overQuota == 1 && !c.overQuota {
		return syscall.EDQUOT
	}
	if err := l.refresh(bytes - c.bytes); err != nil {
		return err
	}
	block := max(1, int64(l.space.BlockSize))
	bytes = (max(1, bytes) + block - 1) / block * block
	total, files := l.bytes-c.bytes+bytes, l.files
	if c.bytes == 0 {
		files++
	}
	// A store that reports no capacity does not know it.
	if l.space.Blocks > 0 && uint64(total/block+marginBlocks) > l.space.Available ||
		l.space.Files > 0 && uint64(files+marginFiles) > l.space.FreeFiles {
		return syscall.ENOSPC
	}
	l.granted += max(0, bytes-c.bytes)
	l.bytes, l.files, c.bytes = total, files, bytes
	return nil
}

// refresh measures the disk, unless an earlier measurement settles that it has
// space for growth. It needs l.mu.
func (l *Ledger) refresh(growth int64) error {
	start := time.Now()
	needed := l.bytes + l.granted + max(0, growth) + plenty
	if start.Before(l.validUntil) && uint64(needed/max(1, int64(l.space.BlockSize))) < l.space.Available {
		return nil
	}
	space, err := l.measure()
	if err != nil && !backing.Unsupported(err) {
		return err
	}
	l.space, l.granted, l.validUntil = space, 0, time.Time{}
	if time.Since(start) > slowMeasure {
		l.validUntil = start.Add(measureLife)
	}
	return nil
}

// Fits reports whether a file of the given length is worth trying to write,
// whatever has been claimed. Files that wait for space must not wait for each other.
func (l *Ledger) Fits(bytes int64) bool {
	space, err := l.measure()
	return err != nil || space.Blocks == 0 || space.BlockSize == 0 || uint64(bytes)/uint64(space.BlockSize) < space.Free
}

// CheckCapacity fails unless the disk has room for a file of the given length
// now, with EFBIG if it never could.
func (l *Ledger) CheckCapacity(bytes int64) error {
	space, err := l.measure()
	if err != nil || space.Blocks == 0 || space.BlockSize == 0 { // the store does not know
		return err
	}
	switch blocks := uint64(bytes) / uint64(space.BlockSize); {
	case blocks > space.Blocks:
		return syscall.EFBIG
	case blocks > space.Available:
		return syscall.ENOSPC
	}
	return nil
}

// SaveFailed records the outcome of a save that c was for. After EDQUOT other
// files get no space until c is released, since their saves would fail too.
func (c *Claim) SaveFailed(err error) {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.setOverQuota(errors.Is(err, syscall.EDQUOT))
}

func (c *Claim) setOverQuota(over bool) {
	if over && !c.overQuota {
		c.ledger.overQuota++
	} else if !over && c.overQuota {
		c.ledger.overQuota--
	}
	c.overQuota = over
}

// Release empties the claim.
func (c *Claim) Release() {
	l := c.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	c.setOverQuota(false)
	if c.bytes > 0 {
		l.bytes, l.files, c.bytes = l.bytes-c.bytes, l.files-1, 0
	}
}
