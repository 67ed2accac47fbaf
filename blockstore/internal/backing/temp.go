package backing

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// A Temp is a file being written that is not yet part of the vault. Where the
// store allows it has no name, so that sync tools do not see it and a crash
// leaves nothing behind.
type Temp struct {
	*File
	dir   *Dir
	name  string
	named bool // dir holds it under name
}

// CreateTemp makes a Temp in d, which must outlive it. The name is used if it needs one.
func (d *Dir) CreateTemp(name string) (*Temp, error) {
	f, err := d.createAnonymous()
	named := Unsupported(err)
	if named {
		f, err = d.Create(name)
	}
	if err != nil {
		return nil, err
	}
	return &Temp{File: f, dir: d, name: name, named: named}, nil
}

// CreateScratch makes a file that never has a name, if the store can.
func (d *Dir) CreateScratch() (*os.File, error) {
	f, err := d.createAnonymous()
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(f.fd), "scratch"), nil
}

func (d *Dir) createAnonymous() (*File, error) {
	if d.store.noAnonymous.Load() {
		return nil, errors.ErrUnsupported
	}
	f := &File{store: d.store}
	err := d.asOwner("open", func() (err error) {
		f.fd, err = openAnonymous(d.fd)
		return err
	})
	if Unsupported(err) || errors.Is(err, unix.EISDIR) {
		d.store.noAnonymous.Store(true)
		return nil, errors.ErrUnsupported
	}
	return f, err
}

// Finish ends writing; the file stays readable. Network stores upload a file,
// and report the outcome, only when it is closed.
func (t *Temp) Finish() error {
	if !t.named {
		return nil
	}
	if err := t.store.call("close", t.fd, func() error {
		fd := t.fd
		t.fd = -1
		if err := unix.Close(fd); !errors.Is(err, unix.EINTR) {
			return err
		}
		return unix.EIO // the outcome is unknown, and close must not be repeated
	}); err != nil {
		return err
	}
	reopened, err := t.dir.Open(t.name)
	if err == nil {
		*t.File = *reopened
	}
	return err
}

// Install gives the file its place in one atomic step. It stays open.
func (t *Temp) Install(to *Dir, name string, mode RenameMode) error {
	if !t.named {
		if mode == NoReplace {
			return t.link(to, name)
		}
		if err := t.link(t.dir, t.name); err != nil {
			return err
		}
		t.named = true
	}
	if err := t.dir.Rename(t.name, to, name, mode); err != nil {
		return err
	}
	t.named = false
	return nil
}

// Expose gives the file a name in its own directory while it is still being
// written, so that it outlasts a crash. Install and Close take that name away.
func (t *Temp) Expose(name string) (err error) {
	switch {
	case !t.named:
		err = t.link(t.dir, name)
	case t.name != name:
		err = t.dir.Rename(t.name, t.dir, name, NoReplace)
	}
	if err == nil {
		t.name, t.named = name, true
	}
	return err
}

// Keep makes Close leave the name that Expose gave.
func (t *Temp) Keep() { t.named = false }

func (t *Temp) link(to *Dir, name string) error {
	return to.asOwner("link", func() error { return linkAnonymous(t.fd, to.fd, name) })
}

// Close releases the file, and removes it unless it was installed.
func (t *Temp) Close() {
	t.File.Close()
	if t.named {
		t.named = false
		_ = t.dir.Remove(t.name) // else the next mount does
	}
}
