package blockstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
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
		case f.role == roleBase && slices.Contains(all, f.as(roleJournal)): // it goes with its journal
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

// recoverIntent finishes the overwriting of a file with several names. The
// file is known by how it starts, since it may have been renamed or copied.
func (v *Vault) recoverIntent(ctx context.Context, work *backing.Dir, f workFile) (at string, err error) {
	intent, err := v.openMessage(work, f.name())
	if err != nil {
		return "", err
	}
	defer intent.close()
	if err := intent.verify(ctx, intent.header.Kind, fully); err != nil {
		return "", err
	}
	// Anybody can put a message here, and it may be about to be encrypted to all members.
	if !intent.roster.Plain && (!intent.ours || int(intent.label.Kind) >= len(formats)) {
		return "", errForeign
	}
	if err := intent.check(ctx); err != nil {
		return "", err
	}
	start := make([]byte, min(headSize, intent.info.Size))
	if _, err := intent.file.ReadAt(start, 0); err != nil {
		return "", err
	}
	var errs []error
	v.eachFile(ctx, v.tree.root, func(n *node, path string) {
		m, err := v.openVersion(n)
		if err != nil {
			errs = append(errs, unlessVanished(err))
			return
		}
		defer m.close()
		theirs := make([]byte, len(start))
		_, _ = m.file.ReadAt(theirs, 0) // a short file is no match
		begun, old := bytes.Equal(theirs, start), strings.HasSuffix(f.tag, "-"+hex.EncodeToString(m.head[:]))
		if !begun && !old {
			return
		}
		// If the old version is whole, the save had not returned and need not happen.
		if at = path; begun || m.verify(ctx, n.kind(), fully) != nil || m.check(ctx) != nil {
			errs = append(errs, v.finishOverwrite(n, intent))
		}
	})
	if at == "" && errors.Join(errs...) == nil && ctx.Err() == nil { // the file was removed or replaced
		if !intent.ours {
			return "", errors.New("its file is gone")
		}
		at, err = v.restoreAs("recovered-"+hex.EncodeToString(intent.label.Version[:4]), intent, func(*file) error { return nil })
	}
	if err = errors.Join(append(errs, err, ctx.Err())...); err != nil {
		return at, err
	}
	return at, work.Remove(f.name())
}

func (v *Vault) finishOverwrite(n *node, intent *version) error {
	v.namespace.RLock()
	s, err := v.locate(n)
	var target *backing.File
	if err == nil {
		target, err = s.in.OpenWritable(s.stored)
		s.in.Close()
	}
	v.namespace.RUnlock()
	if err != nil {
		return err
	}
	defer target.Close()
	target.Lock()
	return copyOver(target, intent.file)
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
