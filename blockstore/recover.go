package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// Each step of recovery is an ordinary save followed by a removal, so it can
// itself be interrupted and run again.

// leftovers returns the work files of this machine's dead processes, and those
// of other machines, in the order in which to recover them.
func (v *Vault) leftovers() (ours, others []workFile, err error) {
	all, err := v.work.list()
	if err != nil || len(all) == 0 {
		return nil, nil, err
	}
	self, err := v.work.machine()
	if err != nil {
		return nil, nil, err
	}
	order := []role{roleIntent, roleRescue, roleEnding, roleJournal, roleBase, roleStream, roleTemp, roleDamaged}
	slices.SortFunc(all, func(a, b workFile) int {
		return cmp.Or(slices.Index(order, a.role)-slices.Index(order, b.role), cmp.Compare(a.name(), b.name()))
	})
	for _, f := range all {
		switch {
		case f.role == roleBase && (slices.Contains(all, f.as(roleJournal)) || slices.Contains(all, f.as(roleIntent))): // it goes with that
		case f.role == roleStream && slices.ContainsFunc(all, func(g workFile) bool { return g.isJournal() && g.as(roleStream) == f }):
		case f.machine != self.ID:
			others = append(others, f)
		case !self.Live(f.process):
			ours = append(ours, f)
		}
	}
	return ours, others, nil
}

func (f workFile) holdsChanges() bool { return f.isJournal() || f.role == roleIntent }

func (v *Vault) warnOfLeftovers() {
	if ours, _, _ := v.leftovers(); slices.ContainsFunc(ours, func(f workFile) bool { return f.role == roleIntent }) {
		v.log.Warn("changes saved before a crash are not shown until the vault is opened for writing, or after `" + v.command("fsck --repair") + "`")
	}
}

// recoverLeftovers finishes or clears this machine's leftovers, and with
// takeOver the unfinished saves of others too. It returns what it met.
func (v *Vault) recoverLeftovers(ctx context.Context, takeOver bool) (met []Problem) {
	if ours, others, err := v.leftovers(); err == nil && len(ours) == 0 && (!takeOver || len(others) == 0) {
		return nil
	}
	var files, others []workFile
	var work *backing.Dir
	self, err := v.work.machine()
	if err == nil {
		var unlock func()
		if unlock, err = self.Lock(); err == nil {
			defer unlock()
			files, others, err = v.leftovers()
		}
	}
	if err == nil {
		work, err = v.work.open()
	}
	if err != nil {
		v.report("", "cannot look for leftovers", err)
		return []Problem{v.problem("", err)}
	}
	defer work.Close()
	if takeOver {
		files = append(files, slices.DeleteFunc(others, func(f workFile) bool { return !f.holdsChanges() })...)
	}

	for _, f := range files {
		p := Problem{Kind: kindJournal, Detail: "changes saved before a crash", Repaired: true}
		switch f.role {
		case roleDamaged:
			continue
		case roleIntent:
			p.Path, err = v.recoverIntent(ctx, work, f)
		case roleJournal, roleRescue, roleEnding:
			p.Path, err = v.recoverJournal(ctx, f)
		case roleTemp, roleBase, roleStream:
			p.Kind, p.Detail, err = kindLeftover, "temporary file "+f.name(), v.work.remove(f)
		}
		if err != nil {
			v.report(p.Path, "cannot recover "+f.name(), err)
			p.Detail, p.Repaired = fmt.Sprintf("%s: kept %s, which cannot be recovered: %v", p.Detail, f.name(), err), false
		} else if p.Path != "" {
			v.log.Info("recovered "+p.Detail, "path", p.Path)
		}
		met = append(met, p)
	}
	return met
}

// restoreAs stores the content of m, after edit, at a path or beside what is there.
func (v *Vault) restoreAs(at string, m *version, edit func(*file) error) (string, error) {
	dir, name := path.Split(at)
	parent, err := v.makeDirs(dir)
	if err != nil {
		parent = v.tree.root
	}
	defer v.release(parent)
	f, err := v.createPending(parent.id, "", syscall.S_IFREG|m.info.Perm(), Owner{m.info.UID, m.info.GID})
	if err != nil {
		return "", err
	}
	defer v.release(f.node)
	f.writers++
	f.content.Close()
	f.content, f.sequential, f.attrs = v.overlays.New(m, m.size), -1, m.label.Attrs
	v.tree.locked(func() { f.node.former, f.node.attr.Mtime = link{dir: parent, name: name}, time.Now() })
	f.mu.Unlock()
	return saveRecovered(&Handle{f: f, writable: true}, edit)
}

// saveRecovered edits a file, stores it durably and closes it.
func saveRecovered(h *Handle, edit func(*file) error) (string, error) {
	f := h.f
	f.mu.Lock()
	err := edit(f)
	if err == nil {
		err = f.save(saving{whole: true, durable: true})
	}
	if err != nil {
		f.revert()
	}
	at := f.path()
	f.mu.Unlock()
	return at, errors.Join(err, h.Close())
}
