package safefile

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestPlantedEntries(t *testing.T) {
	root, outside := t.TempDir(), filepath.Join(t.TempDir(), "outside")
	in := func(name string) string { return filepath.Join(root, name) }
	check(t, os.WriteFile(outside, []byte("kept"), 0o600), os.Symlink(outside, in("link")), os.Symlink(filepath.Dir(outside), in("dirlink")),
		unix.Mkfifo(in("fifo"), 0o600), os.Mkdir(in("dir"), 0o700), os.WriteFile(in("huge"), nil, 0o600), os.Truncate(in("huge"), 1<<36))
	d, err := Open(root)
	check(t, err)
	defer d.Close()
	for _, name := range []string{"link", "fifo", "dir", "huge"} {
		if _, err := d.Read(name, 1024); !errors.Is(err, ErrIrregular) {
			t.Errorf("reading %s gives %v", name, err)
		}
	}
	for _, name := range []string{"dirlink", "fifo", "huge"} {
		if _, err := Open(root, name); !errors.Is(err, ErrIrregular) {
			t.Errorf("entering %s gives %v", name, err)
		}
	}

	check(t, d.Write("link", []byte("new")), d.CheckWritable())
	if d.Write("dir", nil) == nil {
		t.Error("a directory was overwritten")
	}
	written, err := d.Read("link", 3)
	kept, keptErr := os.ReadFile(outside)
	names, namesErr := d.Names()
	check(t, err, keptErr, namesErr)
	if string(written) != "new" || string(kept) != "kept" || !slices.Equal(names, []string{"dir", "dirlink", "fifo", "huge", "link"}) {
		t.Errorf("the file holds %q, the link's target %q, the directory %q", written, kept, names)
	}
}

func TestWatchSeesEveryChange(t *testing.T) {
	w := Watch{Path: t.TempDir()}
	for i := range 200 { // many to a tick of the clock
		if i == 100 {
			time.Sleep(2 * tick)
			w.Changed() // settles, where the filesystem allows
		}
		check(t, os.WriteFile(filepath.Join(w.Path, strconv.Itoa(i)), nil, 0o600))
		if !w.Changed() {
			t.Fatalf("change %d went unnoticed", i)
		}
		if w.Changed() {
			t.Fatalf("change %d was reported twice", i)
		}
	}
}
