package blockstore

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"pgpfs/keys"
)

func TestAutosaveServesEachFileAtItsOwnTime(t *testing.T) {
	r := newRig(t, keys.CreateOptions{})
	v := r.open(nil)
	defer v.Close()
	v.noTimers = false
	// The later ones come first, so that the timer has to be brought forward and then set again.
	for i, delay := range []time.Duration{time.Hour, 60 * time.Millisecond, time.Millisecond} {
		h, err := openPath(v, fmt.Sprint(i), os.O_CREATE)
		must(t, err)
		defer h.Close()
		_, err = h.WriteAt([]byte("content"), 0)
		must(t, err)
		h.f.saveAfter(delay)
	}
	stored := func(name string) bool { return isStored(v, name+".gpg") }
	for deadline := time.Now().Add(30 * time.Second); !stored("1") || !stored("2"); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("an open file was not saved")
		}
	}
	if stored("0") {
		t.Error("a file was saved before its time")
	}
}

func TestPrefetchingDeepensWithinItsBounds(t *testing.T) {
	for _, c := range []struct{ files, size int }{{4 * quickPrefetch, 10}, {24, maxPrefetchSize}} {
		r, content := newRig(t, keys.CreateOptions{}), noise(1, c.size)
		name := func(i int) string { return fmt.Sprintf("d/%03d", i) }
		v := r.open(nil)
		for i := range c.files {
			must(t, put(v, name(i), os.O_CREATE, content))
		}
		must(t, v.Close())

		v = r.open(nil)
		p, longest, most := &v.prefetcher, 0, int64(0)
		for i := range c.files {
			h, err := openPath(v, name(i), os.O_RDONLY)
			must(t, err)
			got := make([]byte, c.size)
			if _, err := h.ReadAt(got, 0); err != nil || !bytes.Equal(got, content) {
				t.Fatalf("wrong content of %s (%v)", name(i), err)
			}
			must(t, h.Close())
			v.background.Wait()
			p.mu.Lock()
			longest, most = max(longest, len(p.queue)), max(most, p.bytes)
			p.mu.Unlock()
		}
		must(t, v.Close())
		if deep := longest > quickPrefetch || most >= maxPrefetchBytes; !deep || most > maxPrefetchBytes+maxPrefetchSize || p.bytes != 0 {
			t.Errorf("%+v: the queue reached %d files and %d bytes, and has %d left", c, longest, most, p.bytes)
		}
	}
}

func TestPrefetchedFilesStayWhileAProgramKeepsOpening(t *testing.T) {
	r := newRig(t, keys.CreateOptions{})
	v := r.open(nil)
	defer v.Close()
	must(t, put(v, "b", os.O_CREATE, nil))
	p := &v.prefetcher
	p.from, p.window, p.working = &link{dir: v.tree.root, name: "a"}, quickPrefetch, true
	p.lastOpen = time.Now().Add(time.Hour)
	v.fillPrefetchQueue()
	queuedAfterExpiry := func(lastOpen time.Time) int {
		p.mu.Lock()
		p.lastOpen = lastOpen
		p.mu.Unlock()
		v.expirePrefetched()
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.queue)
	}
	if busy, idle := queuedAfterExpiry(p.lastOpen), queuedAfterExpiry(time.Now().Add(-prefetchLife)); busy != 1 || idle != 0 {
		t.Errorf("%d files are kept for a busy program, and %d for an idle one", busy, idle)
	}
}

func TestCursorTriesBothOrdersInAHugeDirectory(t *testing.T) {
	r := newRig(t, keys.CreateOptions{})
	var byName []string
	for i := range findSortsAbove + 1 {
		byName = append(byName, fmt.Sprintf("%05d", i))
		must(t, os.WriteFile(filepath.Join(r.dir, byName[i]+".gpg"), nil, 0o600))
	}
	v := r.open(nil)
	defer v.Close()
	root := v.tree.root
	byID := slices.SortedFunc(slices.Values(byName), func(a, b string) int { return cmp.Compare(naturalID(root, a), naturalID(root, b)) })
	var c cursor
	defer c.reset(v, 0)
	for _, order := range [][]string{byName, byID, byName, byID} {
		c.changeOrder(root)
		c.moveTo(v, link{dir: root, name: order[100]})
		for _, want := range order[101:110] {
			n := c.next(v)
			if got := v.tree.path(n); got != want {
				t.Fatalf("next is %s, want %s", got, want)
			}
			v.release(n)
		}
	}
}

func isStored(v *Vault, stored string) bool {
	_, err := v.store.Root().Stat(stored)
	return err == nil
}
