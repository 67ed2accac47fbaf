package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/openpgp"
)

// ExportOptions says what [Vault.Export] does with damaged files.
type ExportOptions struct {
	// Salvage saves the authenticated parts of a damaged file, with zeros in
	// place of the rest. Otherwise nothing of it is saved. If no part can be
	// authenticated, as when the file is cut short, and unsigned files are allowed,
	// it saves what can be decrypted and reports that as not authentic.
	Salvage bool
}

// Export decrypts the whole tree into the folder dest, with modes, times,
// links and extended attributes. It changes nothing that is there already.
func (v *Vault) Export(ctx context.Context, dest string, o ExportOptions, progress Progress) (Report, error) {
	if v.contains(dest) {
		return Report{}, fmt.Errorf("%s is inside the vault, where plaintext must never go; choose another folder", dest)
	}
	_, statErr := os.Stat(dest)
	if err := os.MkdirAll(dest, 0o700); err != nil {
		return Report{}, err
	}
	out, err := plaintree.Open(dest)
	if err != nil {
		return Report{}, err
	}
	defer out.Close()
	vault, err := os.Stat(v.Dir())
	if err != nil {
		return Report{}, err
	}

	e := &exporter{job: v.newJob(ctx, progress), out: out, options: o, vault: vault, firstName: map[NodeID]string{}, copyOf: map[string]string{}, madeTop: statErr != nil}
	listed := e.reportUndecodable
	// Stand-in names are for reading only, so a vault that may be written never has them.
	if before := v.freshView(); o.Salvage && v.readOnly != "" {
		v.membership.view.Store(&view{before.roster, before.codec.Salvaging()})
		defer v.membership.view.Store(before)
		listed = e.reportStandIns
	}
	e.expect(v.tree.root, 1)
	e.walk(v.tree.root, "", visitor{dir: e.directory, listed: listed, file: e.file})
	e.wait()
	e.journals()
	for _, l := range e.links {
		e.fail(l.path, e.link(l))
	}
	for _, dir := range slices.Backward(e.dirs) { // a directory's mode may shut us out of it
		e.fail(dir.path, out.SetMeta(dir.path, dir.meta))
	}
	return e.finish()
}

func (e *exporter) reportStandIns(dir string, _ []entry, undecodable []string) {
	for _, stored := range undecodable {
		e.addProblem(Problem{Path: dir, Kind: kindName, Detail: "the name of " + stored + " cannot be read, so it is exported under that stored name"})
	}
}

// contains reports whether a path, which need not exist, is in the vault's folder.
func (v *Vault) contains(outside string) bool {
	vault, err := os.Stat(v.Dir())
	if err != nil {
		return false
	}
	at, _ := filepath.Abs(outside)
	for ; ; at = filepath.Dir(at) {
		if resolved, err := filepath.EvalSymlinks(at); err == nil {
			at = resolved
		}
		if info, err := os.Stat(at); err == nil && os.SameFile(info, vault) {
			return true
		}
		if at == filepath.Dir(at) {
			return false
		}
	}
}

type exporter struct {
	*job
	out     *plaintree.Tree
	options ExportOptions
	vault   fs.FileInfo
	madeTop bool // the destination did not exist

	// Guarded by job.mu.
	firstName map[NodeID]string
	copyOf    map[string]string // for the first name of a file with several, where this export wrote it
	links     []hardLink
	dirs      []copiedDir // that this export made
	barred    []string    // directories that must not be written to
}

var errIsVault = errors.New("that folder is the vault itself")

// A hardLink is made once the file has been copied under its first name.
type hardLink struct{ first, path string }

// A copiedDir gets its mode and times once it has been filled.
type copiedDir struct {
	path string
	meta plaintree.Meta
}

func (e *exporter) metaOf(n *node) (plaintree.Meta, error) {
	a := e.v.withJournal(n, e.v.tree.attr(n))
	xattrs, err := e.v.Xattrs(e.ctx, n.id)
	return plaintree.Meta{Mode: a.Mode, UID: a.UID, GID: a.GID, Atime: a.Atime, Mtime: a.Mtime, Xattrs: xattrs}, err
}

func (e *exporter) isBarred(at string) (barred bool) {
	e.update(func() {
		barred = slices.ContainsFunc(e.barred, func(dir string) bool { return strings.HasPrefix(at, dir+"/") })
	})
	return barred
}

func (e *exporter) directory(n *node, at string) error {
	if e.isBarred(at) {
		return nil
	}
	info, made, err := e.out.Mkdir(at)
	if err == nil && os.SameFile(info, e.vault) {
		err = errIsVault
	}
	if err != nil {
		e.update(func() { e.barred = append(e.barred, at) })
		return err
	}
	if !made && (at != "" || !e.madeTop) { // the host chooses modes, and must not open up the user's own
		return nil
	}
	meta, err := e.metaOf(n)
	e.update(func() { e.dirs = append(e.dirs, copiedDir{at, meta}) })
	return err
}

func (e *exporter) file(n *node, at string, progress *meter) error {
	linked := e.v.tree.attr(n).Links > 1
	if e.isBarred(at) || linked && e.linkLater(n.id, at) {
		return nil
	}
	if err := e.create(n, at, progress); err != nil {
		return err
	}
	if linked {
		e.update(func() { e.copyOf[at] = at })
	}
	return e.setMeta(n, at)
}

// link makes a further name of a file. If the first one could not be exported,
// what has that name is not the file, so this one gets the content.
func (e *exporter) link(l hardLink) error {
	if written, ok := e.copyOf[l.first]; ok {
		return e.out.Link(written, l.path)
	}
	n, err := e.v.resolve(l.path)
	if err != nil {
		return err
	}
	defer e.v.release(n)
	if err := e.create(n, l.path, &meter{job: e.job}); err != nil {
		return err
	}
	e.copyOf[l.first] = l.path
	return e.setMeta(n, l.path)
}

func (e *exporter) create(n *node, at string, progress *meter) (err error) {
	v := e.v
	switch n.format {
	case syscall.S_IFREG:
		err = e.out.WriteFile(at, func(f *os.File) error {
			err := v.copyOut(e.ctx, n, progress.into(f))
			if e.options.Salvage && errors.Is(err, openpgp.ErrCorrupt) {
				return e.salvage(n, at, f)
			}
			return err
		})
	case syscall.S_IFLNK:
		var target string
		if target, err = v.Readlink(e.ctx, n.id); err == nil {
			err = e.out.Symlink(target, at)
			e.noteLinkIntoVault(n, at)
		}
	default:
		if _, err = v.readSmall(e.ctx, n, fully); err == nil {
			err = e.out.Mknod(at, n.format|0o600, v.completeAttr(n).Device)
		}
	}
	if err == nil {
		e.countChange()
	}
	return err
}

// setMeta leaves out what would grant access on the word of the storage host.
func (e *exporter) setMeta(n *node, at string) error {
	meta, err := e.metaOf(n)
	if n.isDevice() || n.format == syscall.S_IFSOCK {
		owner := processOwner()
		meta.Mode, meta.UID, meta.GID = n.format|0o600, owner.UID, owner.GID
		e.addNote(Problem{Path: at, Kind: kindUnsigned, Detail: "exported for you alone, since the storage host could have set its mode and owner"})
	} else if perm := withoutSetID(meta.Mode); perm != nil {
		meta.Mode = n.format | *perm
		e.addNote(Problem{Path: at, Kind: kindUnsigned, Detail: "exported without setuid and setgid, since the storage host could have set them"})
	}
	return errors.Join(err, e.out.SetMeta(at, meta))
}

// linkLater reports whether the file is being exported under another name.
func (e *exporter) linkLater(id NodeID, at string) (seen bool) {
	e.update(func() {
		var first string
		if first, seen = e.firstName[id]; seen {
			e.links = append(e.links, hardLink{first, at})
		} else {
			e.firstName[id] = at
		}
	})
	return seen
}

func (e *exporter) salvage(n *node, at string, f *os.File) error {
	m, err := e.v.openVersion(n)
	if err != nil {
		return err
	}
	defer m.close()
	if err := f.Truncate(0); err != nil {
		return err
	}
	size, lost, err := openpgp.Salvage(e.ctx, m.file, m.info.Size, e.v.readOptions(m.roster, fully), func(off int64, p []byte) error {
		_, err := f.WriteAt(p, off)
		return err
	})
	switch damaged := errors.Is(err, openpgp.ErrCorrupt); {
	case damaged && m.roster.AllowUnsigned:
		return e.salvageUnverified(m, at, f)
	case damaged:
		return fmt.Errorf("nothing of it can be authenticated, and only with --allow-unsigned is the rest saved: %w", err)
	case err != nil:
		return fmt.Errorf("nothing of it can be authenticated: %w", err)
	}
	detail := "salvaged whole"
	if len(lost) > 0 {
		ranges := make([]string, len(lost))
		for i, r := range lost {
			ranges[i] = fmt.Sprintf("%d-%d", r.Offset, r.Offset+r.Length-1)
		}
		detail = "salvaged; lost and left as zeros: bytes " + strings.Join(ranges, ", ")
	}
	e.addProblem(Problem{Path: at, Kind: kindDamaged, Detail: detail})
	if err := f.Truncate(size); err != nil {
		return err
	}
	return e.salvageJournal(m, at, f)
}

// salvageUnverified saves what can be decrypted of a message that has lost its signature.
func (e *exporter) salvageUnverified(m *version, at string, f *os.File) error {
	size, err := openpgp.SalvageUnverified(e.ctx, io.NewOffsetWriter(f, 0), m.file, m.info.Size, e.v.readOptions(m.roster, fully))
	if err != nil {
		return fmt.Errorf("nothing of it can be decrypted: %w", err)
	}
	e.addProblem(Problem{
		Path: at, Kind: kindDamaged,
		Detail: fmt.Sprintf("salvaged %d bytes, which are not authentic: it is cut short or damaged, so its end may be missing and anybody could have changed it", size),
	})
	return nil
}
