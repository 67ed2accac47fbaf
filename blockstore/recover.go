package blockstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/openpgp"
)

// Each step of recovery is an ordinary save followed by a removal, so it can
// itself be interrupted and run again.

// leftovers returns the work files of this machine's dead processes, and those
// of other machines, in the order in which to recover them.
func (v *Vault) leftovers() (ours, others []workFile, err error) {
	var all []workFile
	if err := v.work.each(func(_ *backing.Dir, f workFile) { all = append(all, f) }); err != nil || len(all) == 0 {
		return nil, nil, err
	}
	self, err := v.work.machine()
	if err != nil {
		return nil, nil, err
	}
	order := []role{roleIntent, roleJournal, roleBase, roleTemp, roleDamaged}
	slices.SortFunc(all, func(a, b workFile) int {
		return cmp.Or(slices.Index(order, a.role)-slices.Index(order, b.role), cmp.Compare(a.name(), b.name()))
	})
	for _, f := range all {
		switch {
		case f.role == roleBase && slices.Contains(all, f.as(roleJournal)): // it goes with its journal
		case f.machine != self.ID:
			others = append(others, f)
		case !self.Live(f.process):
			ours = append(ours, f)
		}
	}
	return ours, others, nil
}

func (f workFile) holdsChanges() bool { return f.role == roleJournal || f.role == roleIntent }

func (v *Vault) warnOfLeftovers() {
	if ours, _, _ := v.leftovers(); slices.ContainsFunc(ours, workFile.holdsChanges) {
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
		case roleJournal:
			p.Path, err = v.recoverJournal(ctx, work, f)
		case roleTemp, roleBase:
			p.Kind, p.Detail, err = kindLeftover, "temporary file "+f.name(), work.Remove(f.name())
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

// recoverJournal folds a journal into its file, or if that has been replaced
// meanwhile, into a conflict copy of the version that the journal kept.
func (v *Vault) recoverJournal(ctx context.Context, work *backing.Dir, name workFile) (at string, err error) {
	file, err := work.Open(name.name())
	if err != nil {
		return "", err
	}
	defer file.Close()
	r, err := v.readJournal(ctx, file, name)
	if err != nil {
		return "", err
	}
	if r.Saves > 0 {
		if at, err = v.fold(ctx, r, work, name); err != nil {
			return r.Last.Path, err
		}
	}
	if r.Damaged {
		v.report(at, "journal is damaged", errors.New("only the saves before the damage were recovered; kept it as "+name.as(roleDamaged).name()))
		if err := work.Rename(name.name(), work, name.as(roleDamaged).name(), backing.Replace); err != nil {
			return at, err
		}
	}
	return at, removeJournal(work, name)
}

func (v *Vault) readJournal(ctx context.Context, file *backing.File, name workFile) (*journal.Reader, error) {
	next, err := hex.DecodeString(name.tag)
	if err != nil || len(next) != 16 {
		return nil, errors.New("its name is malformed")
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	roster := v.freshView().roster
	options := v.readOptions(roster, quietly)
	options.AllowUnsigned = false
	return journal.NewReader(file, info.Size, [16]byte(next), func(message []byte) ([]byte, error) {
		r, err := openpgp.Open(ctx, bytes.NewReader(message), int64(len(message)), options)
		var record []byte
		if err == nil {
			defer r.Close()
			if label, ok := r.Label(); !ok || label.Vault != roster.VaultID || label.Kind != openpgp.Journal {
				return nil, journal.ErrBadRecord
			}
			record, err = io.ReadAll(io.NewSectionReader(r, 0, r.Size()))
		}
		// A whole record that we lack a key or a member's signature for may be readable later.
		if header, _ := openpgp.Peek(bytes.NewReader(message), int64(len(message))); err != nil &&
			(!header.Stored || errors.Is(err, openpgp.ErrCorrupt) || errors.Is(err, openpgp.ErrUnsupported)) {
			return nil, journal.ErrBadRecord
		}
		return record, err
	})
}

// fold durably stores the outcome of a journal, unless that has been done.
func (v *Vault) fold(ctx context.Context, r *journal.Reader, work *backing.Dir, name workFile) (string, error) {
	base, baseErr := v.openMessage(work, name.as(roleBase).name())
	defer base.close()
	replay := func(f *file) error {
		if err := r.Replay(f.content); err != nil {
			return err
		}
		f.changed(false)
		f.nextVersion = &r.Next
		v.tree.locked(func() { f.node.attr.Mtime = r.Last.Mtime })
		return nil
	}

	n, done := v.findJournaled(ctx, r, base)
	if n != nil {
		defer v.release(n)
		if done { // but perhaps not durably
			return v.tree.path(n), v.store.Sync()
		}
		h, err := v.OpenFile(ctx, n.id, os.O_WRONLY)
		if err != nil {
			return "", err
		}
		return saveRecovered(h, func(f *file) error {
			if f.stored.label.Version != r.Base {
				return errChanged
			}
			return replay(f)
		})
	}

	if baseErr == nil {
		baseErr = base.verify(ctx, openpgp.File, fully)
	}
	if baseErr == nil && (!base.ours || base.label.Version != r.Base) {
		baseErr = errors.New("it was overwritten in place")
	}
	if err := cmp.Or(ctx.Err(), baseErr); err != nil {
		return "", fmt.Errorf("the version that it applies to is gone: %w", err)
	}
	return v.restoreAs(cmp.Or(r.Last.Path, "recovered-"+name.tag[:8]), base, replay)
}

// findJournaled returns, with a reference, the file that holds a journal's base
// version or, with done set, its outcome. base may be nil.
func (v *Vault) findJournaled(ctx context.Context, r *journal.Reader, base *version) (found *node, done bool) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	consider := func(n *node) {
		m, err := v.openVersion(n)
		if err != nil {
			return
		}
		defer m.close()
		if !m.header.Stored || m.verify(ctx, openpgp.File, quietly) != nil || !m.ours {
			return
		}
		if done = m.label.Version == r.Next; done || m.label.Version == r.Base {
			found = n
			v.tree.locked(func() { n.refs++ })
			stop()
		}
	}
	if n, err := v.resolve(r.Last.Path); err == nil {
		consider(n)
		v.release(n)
	}
	if found == nil { // it may have been renamed since the last save
		v.eachFile(ctx, v.tree.root, func(n *node, _ string) {
			if size := v.tree.attr(n).Size; base == nil || size == base.header.Size || size == r.Last.Size {
				consider(n)
			}
		})
	}
	return found, done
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
