package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/keys"
)

// Import encrypts the contents of the folder src, or the file src, into the top
// of the vault, with modes, times, links and extended attributes. It overwrites
// nothing: a file that is there with the same size and time is passed over, so
// that an import can be resumed, and any other is reported.
func (v *Vault) Import(ctx context.Context, src string, progress Progress) (Report, error) {
	if err := v.canWrite(v.tree.root); err != nil {
		return Report{}, err
	}
	if v.contains(src) {
		return Report{}, fmt.Errorf("%s is inside the vault; import from an ordinary folder", src)
	}
	info, err := os.Stat(src)
	if err != nil {
		return Report{}, err
	}
	start := ""
	if !info.IsDir() {
		src, start = filepath.Dir(src), filepath.Base(src)
	}
	in, err := plaintree.Open(src)
	if err != nil {
		return Report{}, err
	}
	defer in.Close()

	im := &importer{job: v.newJob(ctx, progress), in: in, firstName: map[plaintree.FileID]string{}}
	if im.vault, err = os.Stat(v.Dir()); err != nil {
		return Report{}, err
	}
	if progress != nil {
		im.count(start)
	}
	im.entry(v.tree.root, start)
	im.wait()
	for _, l := range im.links {
		im.fail(l.path, im.link(l))
	}
	for _, dir := range slices.Backward(im.dirs) {
		im.fail(dir.path, im.finishDir(dir))
	}
	// The user may delete the originals as soon as this returns.
	return im.finishDurably()
}

type importer struct {
	*job
	in        *plaintree.Tree
	vault     os.FileInfo
	firstName map[plaintree.FileID]string
	links     []hardLink
	dirs      []copiedDir
}

// list returns the entries and attributes of a directory. The vault itself has none.
func (im *importer) list(at string) (names []string, xattrs map[string][]byte, err error) {
	if strings.Count(at, "/") >= maxDepth { // it could not be exported again
		return nil, nil, errTooDeep
	}
	dir, err := im.in.OpenFile(at)
	if err != nil {
		return nil, nil, err
	}
	defer dir.Close()
	if info, err := dir.Stat(); err == nil && os.SameFile(info, im.vault) {
		return nil, nil, errIsVault
	}
	if names, err = dir.Readdirnames(-1); err == nil {
		xattrs, err = plaintree.Xattrs(dir)
	}
	return names, xattrs, err
}

func (im *importer) count(at string) {
	e, err := im.in.Stat(at)
	switch {
	case err != nil || im.ctx.Err() != nil:
	case e.Mode&syscall.S_IFMT != syscall.S_IFDIR:
		im.tally.TotalFiles++
		im.tally.TotalBytes += e.Size
	default:
		names, _, _ := im.list(at) // the import proper reports errors
		for _, name := range names {
			im.count(path.Join(at, name))
		}
	}
}

func (im *importer) entry(parent *node, at string) {
	v := im.v
	e, err := im.in.Stat(at)
	if err != nil || im.ctx.Err() != nil {
		im.fail(at, err)
		return
	}
	if e.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		im.fail(at, im.directory(parent, at, e))
		return
	}
	if first, seen := im.firstName[e.File]; seen {
		im.links = append(im.links, hardLink{first, at})
		im.advance(1, e.Size)
		return
	}
	if e.Links > 1 {
		im.firstName[e.File] = at
	}
	v.tree.locked(func() { parent.refs++ })
	im.start(at, e.Size, func(progress *meter) error {
		defer v.release(parent)
		err := im.file(parent, at, e, progress)
		if err == nil {
			im.countChange()
		} else if errors.Is(err, syscall.EEXIST) && im.isImported(parent, at, e) {
			return nil
		}
		return err
	})
}

func (im *importer) directory(parent *node, at string, e plaintree.Entry) error {
	v := im.v
	names, xattrs, err := im.list(at)
	if errors.Is(err, errIsVault) {
		im.addNote(Problem{Path: at, Kind: kindExists, Detail: "passed over: " + err.Error()})
		return nil
	}
	if err != nil {
		return err
	}
	n := parent
	if at != "" {
		if n, err = v.mkdir(parent, path.Base(at), 0o700, ownerFor(e.Meta)); errors.Is(err, syscall.EEXIST) {
			n, err = v.lookup(parent, path.Base(at))
		}
		if err != nil {
			return err
		}
		defer v.release(n)
		if !n.isDir() {
			return syscall.EEXIST
		}
		e.Xattrs = xattrs
		im.dirs = append(im.dirs, copiedDir{at, e.Meta})
	}
	for _, name := range names {
		im.entry(n, path.Join(at, name))
	}
	return nil
}

// ownerFor keeps owners only for root, as cp and tar do.
func ownerFor(m plaintree.Meta) Owner {
	if owner := processOwner(); owner.UID != 0 {
		return owner
	}
	return Owner{m.UID, m.GID}
}

func (im *importer) isImported(parent *node, at string, e plaintree.Entry) bool {
	attr, err := im.v.Lookup(parent.id, path.Base(at))
	if err != nil {
		return false
	}
	im.v.Forget(attr.ID, 1)
	return attr.Mode&syscall.S_IFMT == e.Mode&syscall.S_IFMT && attr.Size == e.Size && attr.Mtime.Unix() == e.Mtime.Unix()
}

func (im *importer) file(parent *node, at string, e plaintree.Entry, progress *meter) (err error) {
	v, name := im.v, path.Base(at)
	var attr Attr
	switch e.Mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return im.regular(parent, at, e, progress)
	case syscall.S_IFLNK:
		var target string
		if target, err = im.in.Readlink(at); err == nil {
			attr, err = v.Symlink(parent.id, name, target, ownerFor(e.Meta))
		}
	default:
		attr, err = v.Mknod(parent.id, name, e.Mode, e.Device, ownerFor(e.Meta))
	}
	if err != nil {
		return err
	}
	defer v.Forget(attr.ID, 1)
	return im.setMeta(attr.ID, e.Meta)
}

func (im *importer) regular(parent *node, at string, e plaintree.Entry, progress *meter) error {
	v := im.v
	src, err := im.in.OpenFile(at)
	if err != nil {
		return err
	}
	defer src.Close()
	xattrs, err := plaintree.Xattrs(src)
	if err != nil {
		return err
	}
	h, attr, err := v.Create(parent.id, path.Base(at), e.Mode, ownerFor(e.Meta))
	if err != nil {
		return err
	}
	defer v.Forget(attr.ID, 1)
	h.f.disableAutosave()                     // after a crash, part of a file must not pass for the file
	xattrErr := im.setXattrs(attr.ID, xattrs) // first, or the content is encrypted twice
	if err = h.Allocate(e.Size, false); err == nil {
		_, err = copySized(progress.into(io.NewOffsetWriter(h, 0)), src, e.Size)
	}
	if err == nil {
		err = im.setMeta(attr.ID, e.Meta)
	}
	if err == nil {
		err = h.Flush(nil)
	}
	if err != nil { // part of a file must not pass for the file
		_ = v.Unlink(parent.id, path.Base(at))
	}
	return errors.Join(err, h.Close(), xattrErr)
}

func (im *importer) setXattrs(id NodeID, xattrs map[string][]byte) error {
	if len(xattrs) == 0 {
		return nil
	}
	err := im.v.EditXattrs(im.ctx, id, func(attrs map[string][]byte) error {
		maps.Copy(attrs, xattrs)
		return nil
	})
	if err != nil {
		return fmt.Errorf("imported without its extended attributes: %w", err)
	}
	return nil
}

func (im *importer) setMeta(id NodeID, m plaintree.Meta) error {
	_, err := im.v.SetAttr(im.ctx, id, Change{Perm: &m.Mode, Atime: &m.Atime, Mtime: &m.Mtime})
	return err
}

func (im *importer) finishDir(dir copiedDir) error {
	n, err := im.v.resolve(dir.path)
	if err != nil {
		return err
	}
	defer im.v.release(n)
	err = im.setXattrs(n.id, dir.meta.Xattrs)
	if errors.Is(err, keys.ErrNoKey) && im.v.lastView().roster.CheckRead() != nil {
		// A drop member cannot merge attributes, even with those of their own last import.
		im.addNote(Problem{Path: dir.path, Kind: kindExists, Detail: "it keeps the extended attributes that it has, which your role cannot read"})
		err = nil
	}
	return errors.Join(err, im.setMeta(n.id, dir.meta))
}

func (im *importer) link(l hardLink) error {
	v := im.v
	if slices.ContainsFunc(im.report.Problems, func(p Problem) bool { return p.Path == l.first }) {
		return fmt.Errorf("it is another name of %s, which was not imported", l.first)
	}
	first, err := v.resolve(l.first)
	if err != nil {
		return err
	}
	defer v.release(first)
	dir, err := v.resolve(path.Dir(l.path))
	if err != nil {
		return err
	}
	defer v.release(dir)
	_, err = v.Link(first.id, dir.id, path.Base(l.path))
	if err == nil {
		v.release(first)
		im.countChange()
		return nil
	}
	e, statErr := im.in.Stat(l.path)
	switch {
	case statErr == nil && errors.Is(err, syscall.EEXIST) && im.isImported(dir, l.path, e):
		return nil
	case statErr == nil && errors.Is(err, syscall.EPERM): // the store has no links
		return im.file(dir, l.path, e, &meter{job: im.job})
	}
	return err
}
