package workdir

import (
	"cmp"
	"slices"

	"pgpfs/blockstore/internal/machine"
)

func (w *Dir) machine() (*machine.Machine, error) {
	if m := w.known.Load(); m != nil {
		return m, nil
	}
	dir, err := w.home.StateDir()
	if err != nil {
		return nil, err
	}
	m, err := machine.Open(dir)
	if err == nil {
		w.known.Store(m)
	}
	return m, err
}

// Register marks this process as live, so that others leave its files alone.
func (w *Dir) Register() error {
	m, err := w.machine()
	if err == nil {
		w.self, err = m.Register()
	}
	return err
}

// MachineID names this machine. It needs Register.
func (w *Dir) MachineID() string { return w.self.MachineID }

// LockRecovery keeps this machine's other processes from recovering leftovers.
func (w *Dir) LockRecovery() (unlock func(), err error) {
	m, err := w.machine()
	if err != nil {
		return nil, err
	}
	return m.Lock()
}

// OnThisMachine reports whether a process of this machine made f.
func (w *Dir) OnThisMachine(f File) bool {
	m, err := w.machine()
	return err == nil && f.Machine == m.ID
}

// InUse reports whether another running process of this machine made f.
func (w *Dir) InUse(f File) bool {
	m, err := w.machine()
	return err == nil && f.Machine == m.ID && (w.self == nil || f.Process != w.self.ID) && m.Live(f.Process)
}

// Leftovers returns the work files of this machine's dead processes, and those of
// other machines, in the order in which to recover them. It leaves out a message
// that goes with another work file.
func (w *Dir) Leftovers() (ours, others []File, err error) {
	all, err := w.List()
	if err != nil || len(all) == 0 {
		return nil, nil, err
	}
	self, err := w.machine()
	if err != nil {
		return nil, nil, err
	}
	slices.SortFunc(all, func(a, b File) int {
		return cmp.Or(slices.Index(recoveryOrder, a.Role)-slices.Index(recoveryOrder, b.Role), cmp.Compare(a.Name(), b.Name()))
	})
	needed := map[File]bool{}
	for _, f := range all {
		if f.HoldsChanges() {
			needed[f.Companion()] = true
		}
		switch {
		case needed[f]:
		case f.Machine != self.ID:
			others = append(others, f)
		case !self.Live(f.Process):
			ours = append(ours, f)
		}
	}
	return ours, others, nil
}
