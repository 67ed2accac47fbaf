package room

import (
	"errors"
	"syscall"
	"testing"

	"pgpfs/blockstore/internal/backing"
)

const block = 4096

func ledgerOn(space *backing.Space) *Ledger {
	return NewLedger(func() (backing.Space, error) { return *space, nil })
}

func want(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestClaimsShareTheFreeSpace(t *testing.T) {
	space := backing.Space{BlockSize: block, Blocks: 100, Available: 10 + marginBlocks}
	l := ledgerOn(&space)
	a, b := l.NewClaim(), l.NewClaim()
	want(t, "six blocks", a.Resize(5*block+1), nil)
	want(t, "five more", b.Resize(5*block), syscall.ENOSPC)
	want(t, "four more", b.Resize(4*block), nil)
	want(t, "a byte beside them", l.Check(1), syscall.ENOSPC)
	a.Release()
	want(t, "all ten", b.Resize(10*block), nil)
	space.Available--
	want(t, "the same, after another program has written", b.Resize(10*block), syscall.ENOSPC)
}

func TestEachClaimNeedsAnInode(t *testing.T) {
	l := ledgerOn(&backing.Space{BlockSize: block, Blocks: 100, Available: 100, Files: 100, FreeFiles: 1 + marginFiles})
	want(t, "one file", l.NewClaim().Resize(1), nil)
	want(t, "another", l.NewClaim().Resize(1), syscall.ENOSPC)
}

func TestStoreThatReportsNoCapacityTakesAnything(t *testing.T) {
	want(t, "a terabyte", ledgerOn(&backing.Space{}).Check(1<<40), nil)
}

func TestQuotaStopsOtherFilesUntilTheFirstIsStored(t *testing.T) {
	l := ledgerOn(&backing.Space{})
	a := l.NewClaim()
	a.SaveFailed(syscall.EDQUOT)
	want(t, "another file", l.Check(1), syscall.EDQUOT)
	want(t, "the file itself, which may be made smaller", a.Resize(1), nil)
	a.Release()
	want(t, "afterwards", l.Check(1), nil)
}
