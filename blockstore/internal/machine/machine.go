// Package machine names this machine and its running pgpfs processes, so that
// files which a crash left in a shared vault can be told from files in use.
//
// A process is live while it holds a lock on a file in the user's state
// directory. Locks in the vault itself would not do: a sync tool copies the
// files but not the locks.
package machine

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"pgpfs/blockstore/internal/flock"
)

const idBytes = 8

// A Machine is one state directory.
type Machine struct {
	ID  string
	dir string
}

// Open returns the machine whose state is in dir, naming it on first use.
func Open(dir string) (*Machine, error) {
	m := &Machine{dir: dir}
	path := filepath.Join(dir, "machine-id")
	named := func() (bool, error) {
		data, err := os.ReadFile(path)
		if errors.Is(err, os.ErrNotExist) {
			return false, nil
		}
		m.ID = strings.TrimSpace(string(data))
		return validID(m.ID), err
	}
	if ok, err := named(); ok || err != nil { // without the lock, which a stopped process may hold
		return m, err
	}
	unlock, err := m.Lock()
	if err != nil {
		return nil, err
	}
	defer unlock()
	if ok, err := named(); ok || err != nil {
		return m, err
	}
	m.ID = newID()
	if err := writeDurably(path, m.ID+"\n"); err != nil {
		return nil, fmt.Errorf("name this machine: %w", err)
	}
	return m, nil
}

// writeDurably needs no rename: until it returns, nothing bears the ID.
func writeDurably(path, text string) error {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return err
	}
	for _, name := range []string{path, filepath.Dir(path)} {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		if err := errors.Join(f.Sync(), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// Lock excludes the machine's other callers of Lock. It fails rather than wait
// for one that is stopped.
func (m *Machine) Lock() (unlock func(), err error) {
	f, err := os.Open(m.dir)
	if err != nil {
		return nil, err
	}
	if holder, ok := flock.Await(int(f.Fd())); !ok {
		return nil, errors.Join(fmt.Errorf("%s is locked by %s", m.dir, holder), f.Close())
	}
	return func() { _ = f.Close() }, nil
}

// A Process is the registration of this process.
type Process struct {
	MachineID, ID string
	path          string
	unlock        func()
}

// Register makes this process live until Close, and forgets dead ones.
func (m *Machine) Register() (*Process, error) {
	if err := os.MkdirAll(m.processPath(""), 0o700); err != nil {
		return nil, err
	}
	m.forgetDead()
	p := &Process{MachineID: m.ID, ID: newID()}
	p.path = m.processPath(p.ID)
	// The file is locked before it gets its name, or it would seem dead at first.
	unnamed := filepath.Join(m.dir, "writer-"+p.ID)
	var err error
	if p.unlock, err = lock(unnamed, os.O_RDWR|os.O_CREATE, unix.LOCK_EX); err != nil {
		return nil, err
	}
	if err := os.Rename(unnamed, p.path); err != nil {
		p.unlock()
		return nil, errors.Join(err, os.Remove(unnamed))
	}
	return p, nil
}

// forgetDead is optional, so it waits for nobody. The first release registers
// under the directory's lock, and seems dead until it has done so.
func (m *Machine) forgetDead() {
	unlock, err := lock(m.processPath(""), os.O_RDONLY, unix.LOCK_EX)
	if err != nil {
		return
	}
	defer unlock()
	others, _ := os.ReadDir(m.processPath(""))
	for _, other := range others {
		if !m.Live(other.Name()) {
			_ = os.Remove(m.processPath(other.Name()))
		}
	}
}

// Close ends the registration.
func (p *Process) Close() {
	_ = os.Remove(p.path)
	if p.unlock != nil {
		p.unlock()
	}
}

// Live reports whether a process of this machine may still be running.
func (m *Machine) Live(process string) bool {
	unlock, err := lock(m.processPath(filepath.Base(process)), os.O_RDONLY, unix.LOCK_SH)
	if err == nil {
		unlock()
	}
	return err != nil && !errors.Is(err, os.ErrNotExist)
}

func (m *Machine) processPath(id string) string { return filepath.Join(m.dir, "writers", id) }

// lock fails rather than wait.
func lock(path string, flags, how int) (unlock func(), err error) {
	f, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return nil, err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(int(f.Fd()), how|unix.LOCK_NB)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), f.Close())
	}
	return func() { _ = f.Close() }, nil
}

func newID() string {
	var id [idBytes]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

func validID(id string) bool {
	raw, err := hex.DecodeString(id)
	return err == nil && len(raw) == idBytes
}
