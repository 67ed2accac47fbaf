package openfile_test

import (
	"os"
	"strconv"
	"testing"
	"time"

	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/vaulttest"
)

func TestStatesOfAnOpenFile(t *testing.T) {
	type step struct {
		do   func(*openfile.Handle) error
		want string
	}
	write := func(h *openfile.Handle) error {
		_, err := h.Append([]byte("more"))
		return err
	}
	closeOne := func(h *openfile.Handle) error { return h.Flush(func() bool { return true }) }
	closeLast := func(h *openfile.Handle) error { return h.Flush(nil) }
	sync, release := (*openfile.Handle).Sync, (*openfile.Handle).Close
	const small, large = 100, 2 << 20
	for name, c := range map[string]struct {
		size, flags int
		steps       []step
	}{
		"a small file is stored by every save": {small, os.O_RDWR, []step{{sync, "clean"}, {write, "dirty"}, {sync, "clean"}, {write, "dirty"}, {closeOne, "clean"}, {release, "closed"}}},
		"a large one is journaled":             {large, os.O_RDWR, []step{{write, "dirty"}, {sync, "journaled"}, {write, "dirty"}, {closeOne, "journaled"}, {closeLast, "clean"}, {release, "closed"}}},
		"release folds the journal":            {large, os.O_RDWR, []step{{write, "dirty"}, {sync, "journaled"}, {release, "closed"}}},
		"an emptied file waits for content":    {small, os.O_WRONLY | os.O_TRUNC, []step{{closeOne, "dirty"}, {write, "dirty"}, {closeOne, "clean"}, {release, "closed"}}},
	} {
		t.Run(name, func(t *testing.T) {
			v := vaulttest.New(t)
			v.Put("f", make([]byte, c.size))
			h := (*openfile.Handle)(v.Open("f", c.flags))
			for i, s := range c.steps {
				if err := s.do(h); err != nil || openfile.StateOf(h) != s.want {
					t.Fatalf("after step %d it is %s, want %s; error: %v", i, openfile.StateOf(h), s.want, err)
				}
			}
		})
	}
}

func TestAutosaveServesEachFileAtItsOwnTime(t *testing.T) {
	v := vaulttest.New(t)
	var files []*openfile.Handle
	// The later ones come first, so that the timer has to be brought forward and then set again.
	for i, delay := range []time.Duration{time.Hour, 60 * time.Millisecond, time.Millisecond} {
		h := (*openfile.Handle)(v.Open(strconv.Itoa(i), os.O_WRONLY))
		defer h.Close()
		_, err := h.Append([]byte("content"))
		vaulttest.Must(t, err)
		openfile.SaveAfter(h, delay)
		files = append(files, h)
	}
	for deadline := time.Now().Add(30 * time.Second); openfile.StateOf(files[1]) != "clean" || openfile.StateOf(files[2]) != "clean"; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("an open file was not saved")
		}
	}
	if openfile.StateOf(files[0]) != "dirty" {
		t.Error("a file was saved before its time")
	}
}
