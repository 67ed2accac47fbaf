package prefetch_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/prefetch"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/vaulttest"
	"pgpfs/blockstore/internal/workdir"
)

var must = vaulttest.Must

// follow returns a prefetcher on a tree of its own for the vault v.
func follow(t *testing.T, v *vaulttest.Vault) (*prefetch.Prefetcher, *tree.Tree) {
	t.Helper()
	store, err := backing.Open(v.Dir(), nil)
	must(t, err)
	log := report.NewLog(nil, v.Dir())
	tracker, err := members.NewTracker(v.Access, log)
	must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	work := workdir.New(store, v.Access, tracker.Last().Roster)
	entries, err := tree.New(tree.NewGate(store, v.Access, tracker, log, "a test"), inode.NewTable(), message.NewFactory(ctx, v.Access, tracker, work), work)
	must(t, err)
	p := prefetch.New(ctx, entries)
	t.Cleanup(func() {
		stop()
		p.Close()
		if files, size := p.Queued(); files != 0 || size != 0 {
			t.Errorf("%d files and %d bytes are left", files, size)
		}
		must(t, store.Close())
	})
	return p, entries
}

// take returns the content of a file if it was prefetched, and otherwise nil.
func take(t *testing.T, p *prefetch.Prefetcher, entries *tree.Tree, name string) []byte {
	t.Helper()
	n, err := entries.Resolve(name)
	must(t, err)
	defer n.Release()
	m := p.Take(n)
	if m == nil {
		return nil
	}
	defer m.Close()
	content, err := io.ReadAll(m.Plaintext())
	must(t, err)
	return content
}

func TestQueueDeepensWithinItsBounds(t *testing.T) {
	for _, c := range []struct{ files, size int }{{4 * prefetch.QuickGrowth, 10}, {24, prefetch.MaxFileSize}} {
		v, content := vaulttest.New(t), bytes.Repeat([]byte{7}, c.size)
		for i := range c.files {
			v.Put(fmt.Sprintf("%03d", i), content)
		}
		p, entries := follow(t, v)
		longest, most := 0, int64(0)
		for i := range c.files {
			if got := take(t, p, entries, fmt.Sprintf("%03d", i)); got != nil && !bytes.Equal(got, content) {
				t.Fatalf("wrong content of file %d", i)
			}
			files, size := p.Queued()
			longest, most = max(longest, files), max(most, size)
		}
		if deep := longest > prefetch.QuickGrowth || most >= prefetch.MaxBytes; !deep || most > prefetch.MaxBytes+prefetch.MaxFileSize {
			t.Errorf("%+v: the queue reached %d files and %d bytes", c, longest, most)
		}
	}
}

func TestFilesStayWhileAProgramKeepsOpening(t *testing.T) {
	v := vaulttest.New(t)
	v.Put("b", nil)
	p, _ := follow(t, v)
	p.FillAfter("a")
	p.Expire(time.Now().Add(time.Hour))
	busy, _ := p.Queued()
	p.Expire(time.Now().Add(-prefetch.QueueLife))
	if idle, _ := p.Queued(); busy != 1 || idle != 0 {
		t.Errorf("%d files are kept for a busy program, and %d for an idle one", busy, idle)
	}
}

func TestFileIsNotServedOnceReplaced(t *testing.T) {
	v := vaulttest.New(t)
	v.Put("b", []byte("old b"))
	v.Put("c", []byte("old c"))
	p, entries := follow(t, v)
	p.FillAfter("a")
	v.Put("c", []byte("NEW C"))
	if b, c := take(t, p, entries, "b"), take(t, p, entries, "c"); string(b) != "old b" || c != nil {
		t.Errorf("prefetched %q and %q", b, c)
	}
}

func TestCursorTriesBothOrdersInAHugeDirectory(t *testing.T) {
	v := vaulttest.New(t)
	var byName []string
	for i := range prefetch.FindSortsAbove + 1 {
		byName = append(byName, fmt.Sprintf("%05d", i))
		must(t, os.WriteFile(v.Dir()+"/"+byName[i]+".gpg", nil, 0o600))
	}
	_, entries := follow(t, v)
	byID := slices.SortedFunc(slices.Values(byName), func(a, b string) int {
		return cmp.Compare(inode.NaturalID(entries.Root(), a), inode.NaturalID(entries.Root(), b))
	})
	guess, done := prefetch.NewGuesser(entries)
	defer done()
	for _, order := range [][]string{byName, byID, byName, byID} {
		if got := guess(order[100], 9); !slices.Equal(got, order[101:110]) {
			t.Fatalf("next are %q, want %q", got, order[101:110])
		}
	}
}
