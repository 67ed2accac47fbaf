//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

// journaledSize is comfortably above the size from which files get a journal.
const journaledSize = 2 * miB

// A journaled is a large file that stays open with synced changes.
type journaled struct {
	t       *testing.T
	m       *harness.Mount
	file    *os.File
	stored  string // path in the vault when it was made
	base    []byte // content of the stored message
	content []byte // with the changes
	edits   int
}

// startJournal makes a large file and syncs one change to it. Its directory
// must exist.
func startJournal(t *testing.T, m *harness.Mount, name string) *journaled {
	t.Helper()
	base := harness.Bytes(len(name), journaledSize)
	j := &journaled{t: t, m: m, stored: store(t, m, name, base), base: base, content: bytes.Clone(base)}
	j.file = openFile(t, m.Path(name), os.O_RDWR)
	j.edit()
	if len(workFiles(m.Vault)) == 0 {
		t.Fatal("fsync of a large file made no journal")
	}
	return j
}

// write changes another page of the file.
func (j *journaled) write() {
	j.t.Helper()
	j.edits++
	off, data := j.edits*37*4*kiB%journaledSize, harness.Bytes(-j.edits, 4*kiB)
	writeAt(j.t, j.file, data, off)
	copy(j.content[off:], data)
}

func (j *journaled) edit() {
	j.t.Helper()
	j.write()
	harness.Must(j.t, j.file.Sync())
}

// keepBusy syncs now and then during slow, so that the journal is not folded
// for being idle.
func (j *journaled) keepBusy(slow func()) {
	j.t.Helper()
	stop, result := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for err == nil {
			select {
			case <-stop:
				result <- nil
				return
			case <-time.After(300 * time.Millisecond):
				err = errors.Join(errorOf(j.file.WriteAt(j.content[:1], 0)), j.file.Sync())
			}
		}
		result <- err
	}()
	defer func() {
		close(stop)
		harness.Must(j.t, <-result)
	}()
	slow()
}

func (j *journaled) crash() {
	j.m.Kill()
	_ = j.file.Close()
}

// path returns the journal: the largest work file that is not a whole message.
func (j *journaled) path() string {
	j.t.Helper()
	var found string
	var largest int64
	for _, path := range workFiles(j.m.Vault) {
		if size := lstat(j.t, path).Size; size > largest && size < int64(len(j.base)) {
			found, largest = path, size
		}
	}
	if found == "" {
		j.t.Fatal("no journal")
	}
	return found
}

// storedIs reads the message as a member without pgpfs would.
func (j *journaled) storedIs(reader goCrypto, want []byte) error {
	got, err := reader.decrypt(j.stored)
	if err != nil {
		return err
	}
	return harness.Same(got, want)
}

// bytesWritten counts all that the daemon has passed to write calls.
func bytesWritten(t *testing.T, m *harness.Mount) int {
	t.Helper()
	harness.NeedRoot(t, "the daemon hides /proc/PID/io from its own user")
	var read, written int
	harness.Must(t, errorOf(fmt.Sscanf(string(harness.ReadFile(t, fmt.Sprintf("/proc/%d/io", m.Daemon.PID()))), "rchar: %d\nwchar: %d", &read, &written)))
	return written
}

func TestSyncLeavesTheMessageUntilTheLastClose(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) {
		reader := newGoCrypto(t, m.User)
		j := startJournal(t, m, "x")
		message := harness.ReadFile(t, j.stored)
		for range 3 {
			j.edit()
			j.write()
			harness.Must(t, flush(fdOf(j.file)))
		}
		harness.WantFile(t, j.stored, message)
		harness.Must(t, j.storedIs(reader, j.base))
		wantContent(t, j.file, j.content)

		harness.Must(t, j.file.Close())
		harness.Eventually(t, func() error { return errors.Join(j.storedIs(reader, j.content), noWorkFiles(m)) })
	})
}

func noWorkFiles(m *harness.Mount) error {
	if left := workFiles(m.Vault); len(left) > 0 {
		return fmt.Errorf("work files left: %q", left)
	}
	return nil
}

func TestOrdinaryCloseStoresTheMessage(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		reader := newGoCrypto(t, m.User)
		content := harness.Bytes(1, 4*miB)
		stored := store(t, m, "x", content)
		for i := range 4 {
			// The second half of the rounds append.
			off := (i + 1) * len(content) / 3
			off = min(off, len(content))
			harness.Must(t, change(m.Path("x"), 0, []byte("edit"), int64(off)))
			content = slices.Concat(content[:off], []byte("edit"), content[min(off+4, len(content)):])
			got, err := reader.decrypt(stored)
			harness.Must(t, errors.Join(err, harness.Same(got, content)))
		}

		// A small file is stored by every fsync.
		stored = store(t, m, "small", "old")
		f := openFile(t, m.Path("small"), os.O_WRONLY)
		for _, text := range []string{"one", "two", "three"} {
			writeAt(t, f, text, 0)
			harness.Must(t, f.Sync())
			got, err := reader.decrypt(stored)
			harness.Must(t, errors.Join(err, harness.Same(got, []byte(text))))
		}
		harness.Must(t, f.Close())
	})
}

func TestJournalIsFoldedWhenIdle(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		reader := newGoCrypto(t, m.User)
		j := startJournal(t, m, "x")
		harness.Eventually(t, func() error { return noWorkFiles(m) })
		harness.Must(t, j.storedIs(reader, j.content))

		j.edit() // a new journal, on the new message
		j.crash()
		m.Start()
		harness.WantFile(t, m.Path("x"), j.content)
	})
}

func TestJournalIsFoldedAtUnmount(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		reader := newGoCrypto(t, m.User)
		j := startJournal(t, m, "x")
		j.edit()
		harness.Must(t, j.file.Close())
		m.User.Pgpfs("unmount", m.Dir).Run()
		harness.Must(t, errors.Join(j.storedIs(reader, j.content), noWorkFiles(m)))
		m.Wait()
	})
}

func TestJournalStaysAFractionOfTheFile(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		j := startJournal(t, m, "x")
		for i := range 48 {
			copy(j.content[miB:], harness.Bytes(i, 512*kiB))
			writeAt(t, j.file, j.content[miB:miB+512*kiB], miB)
			harness.Must(t, j.file.Sync())
			for _, path := range workFiles(m.Vault) {
				if info, err := os.Stat(path); err == nil && info.Size() > int64(2*len(j.base)) {
					t.Fatalf("after %d syncs the journal has %d bytes", i+1, info.Size())
				}
			}
		}
		j.crash()
		m.Start()
		harness.WantFile(t, m.Path("x"), j.content)
	})
}

func TestSyncCostsWhatTheChangeCosts(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		const commits = 20
		for _, size := range []int{4 * miB, 40 * miB} {
			harness.WriteFile(t, m.Path(strconv.Itoa(size)), make([]byte, size))
			f := openFile(t, m.Path(strconv.Itoa(size)), os.O_RDWR)
			before := bytesWritten(t, m)
			for i := range commits {
				writeAt(t, f, harness.Bytes(i, 4*kiB), i*size/commits)
				harness.Must(t, f.Sync())
			}
			cost := (bytesWritten(t, m) - before) / commits
			t.Logf("syncing 4 KiB in %d MiB writes %d bytes", size/miB, cost)
			if cost > 32*kiB {
				t.Error("want at most 32 KiB")
			}
			harness.Must(t, f.Close())
			m.Remount()
		}
	})
}

func TestShellLoopIsLinear(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		m := v.mount(t)
		part := harness.Bytes(1, 256*kiB)
		partFile := m.User.NewFile("part", string(part))
		for _, parts := range []int{40, 160} {
			name := strconv.Itoa(parts)
			before := bytesWritten(t, m)
			m.User.Sh(`for i in $(seq "$1"); do cat "$2"; done > "$1"`, name, partFile).In(m.Dir).Run()
			harness.Eventually(t, func() error { return noWorkFiles(m) })
			// Rewriting at each flush would make these 20 and 80.
			factor := float64(bytesWritten(t, m)-before) / float64(parts*len(part))
			t.Logf("with %d parts each byte is written %.1f times", parts, factor)
			if factor > 8 {
				t.Error("want at most 8")
			}
			m.Remount()
			harness.WantFile(t, m.Path(name), bytes.Repeat(part, parts))
		}
	})
}
