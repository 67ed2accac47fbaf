package transfer

import (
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

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/vfs"
	"pgpfs/keys"
)

// An Importer carries out one import. Set the exported fields.
type Importer struct {
	*job.Job
	FS  *vfs.FS
	Dir string // the vault's folder
	// CanRead is false for a member whose role only lets them add files.
	CanRead bool

	in        *plaintree.Tree
	vault     os.FileInfo
	firstName map[plaintree.FileID]string
	links     []hardLink
	dirs      []copiedDir
}

// Import encrypts the contents of the folder src, or the file src, into the top of the vault.
func (im *Importer) Import(src string) (_ job.Report, err error) {
	if im.vault, err = os.Stat(im.Dir); err != nil {
		return job.Report{}, err
	}
	if isWithin(im.vault, src) {
		return job.Report{}, fmt.Errorf("%s is inside the vault; import from an ordinary folder", src)
	}
	info, err := os.Stat(src)
	if err != nil {
		return job.Report{}, err
	}
	start := ""
	if !info.IsDir() {
		src, start = filepath.Dir(src), filepath.Base(src)
	}
	in, err := plaintree.Open(src)
	if err != nil {
		return job.Report{}, err
	}
	defer in.Close()

	im.in, im.firstName = in, map[plaintree.FileID]string{}
	if im.Watched() {
		im.count(start)
	}
	im.entry(im.Tree.Root(), start)
	im.Wait()
	for _, l := range im.links {
		im.Fail(l.path, im.link(l))
	}
	for _, dir := range slices.Backward(im.dirs) {
		im.Fail(dir.path, im.finishDir(dir))
	}
	// The user may delete the originals as soon as this returns.
	return im.FinishDurably()
}

// list returns the entries and attributes of a directory. The vault itself has none.
func (im *Importer) list(at string) (names []string, xattrs map[string][]byte, err error) {
	if strings.Count(at, "/") >= tree.MaxDepth { // it could not be exported again
		return nil, nil, tree.ErrTooDeep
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

func (im *Importer) count(at string) {
	e, err := im.in.Stat(at)
	switch {
	case err != nil || im.Ctx.Err() != nil:
	case e.Mode&syscall.S_IFMT != syscall.S_IFDIR:
		im.AddTotals(1, e.Size)
	default:
		names, _, _ := im.list(at) // the import proper reports errors
		for _, name := range names {
			im.count(path.Join(at, name))
		}
	}
}

func (im *Importer) entry(parent *inode.Node, at string) {
	e, err := im.in.Stat(at)
	if err != nil || im.Ctx.Err() != nil {
		im.Fail(at, err)
		return
	}
	if e.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		im.Fail(at, im.directory(parent, at, e))
		return
	}
	if first, seen := im.firstName[e.File]; seen {
		im.links = append(im.links, hardLink{first, at})
		im.Advance(1, e.Size)
		return
	}
	if e.Links > 1 {
		im.firstName[e.File] = at
	}
	parent.Ref()
	im.Start(at, e.Size, func(progress *job.Meter) error {
		defer parent.Release()
		err := im.file(parent, at, e, progress)
		if err == nil {
			im.CountChange()
		} else if errors.Is(err, syscall.EEXIST) && im.isImported(parent, at, e) {
			return nil
		}
		return err
	})
}

func (im *Importer) directory(parent *inode.Node, at string, e plaintree.Entry) error {
	names, xattrs, err := im.list(at)
	if errors.Is(err, errIsVault) {
		im.AddNote(report.Problem{Path: at, Kind: report.KindExists, Detail: "passed over: " + err.Error()})
		return nil
	}
	if err != nil {
		return err
	}
	n := parent
	if at != "" {
		if made, err := im.FS.Mkdir(parent.ID(), path.Base(at), 0o700, ownerFor(e.Meta)); err == nil {
			defer im.FS.Forget(made.ID, 1)
		} else if !errors.Is(err, syscall.EEXIST) {
			return err
		}
		if n, err = im.Tree.Lookup(parent, path.Base(at)); err != nil {
			return err
		}
		defer n.Release()
		if !n.IsDir() {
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
func ownerFor(m plaintree.Meta) inode.Owner {
	if owner := inode.ProcessOwner(); owner.UID != 0 {
		return owner
	}
	return inode.Owner{UID: m.UID, GID: m.GID}
}

func (im *Importer) isImported(parent *inode.Node, at string, e plaintree.Entry) bool {
	attr, err := im.FS.Lookup(parent.ID(), path.Base(at))
	if err != nil {
		return false
	}
	im.FS.Forget(attr.ID, 1)
	return attr.Mode&syscall.S_IFMT == e.Mode&syscall.S_IFMT && attr.Size == e.Size && attr.Mtime.Unix() == e.Mtime.Unix()
}

func (im *Importer) file(parent *inode.Node, at string, e plaintree.Entry, progress *job.Meter) (err error) {
	v, name := im.FS, path.Base(at)
	var attr inode.Attr
	switch e.Mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return im.regular(parent, at, e, progress)
	case syscall.S_IFLNK:
		var target string
		if target, err = im.in.Readlink(at); err == nil {
			attr, err = v.Symlink(parent.ID(), name, target, ownerFor(e.Meta))
		}
	default:
		attr, err = v.Mknod(parent.ID(), name, e.Mode, e.Device, ownerFor(e.Meta))
	}
	if err != nil {
		return err
	}
	defer v.Forget(attr.ID, 1)
	return im.setMeta(attr.ID, e.Meta)
}

func (im *Importer) regular(parent *inode.Node, at string, e plaintree.Entry, progress *job.Meter) error {
	v := im.FS
	src, err := im.in.OpenFile(at)
	if err != nil {
		return err
	}
	defer src.Close()
	xattrs, err := plaintree.Xattrs(src)
	if err != nil {
		return err
	}
	h, attr, err := v.Create(parent.ID(), path.Base(at), e.Mode, ownerFor(e.Meta))
	if err != nil {
		return err
	}
	defer v.Forget(attr.ID, 1)
	openfile.DisableAutosave(h)               // after a crash, part of a file must not pass for the file
	xattrErr := im.setXattrs(attr.ID, xattrs) // first, or the content is encrypted twice
	if err = h.Allocate(e.Size, false); err == nil {
		_, err = openfile.CopySized(progress.Into(io.NewOffsetWriter(h, 0)), src, e.Size)
	}
	if err == nil {
		err = im.setMeta(attr.ID, e.Meta)
	}
	if err == nil {
		err = h.Flush(nil)
	}
	if err != nil { // part of a file must not pass for the file
		_ = v.Unlink(parent.ID(), path.Base(at))
	}
	return errors.Join(err, h.Close(), xattrErr)
}

func (im *Importer) setXattrs(id inode.NodeID, xattrs map[string][]byte) error {
	if len(xattrs) == 0 {
		return nil
	}
	err := im.FS.EditXattrs(im.Ctx, id, func(attrs map[string][]byte) error {
		maps.Copy(attrs, xattrs)
		return nil
	})
	if err != nil {
		return fmt.Errorf("imported without its extended attributes: %w", err)
	}
	return nil
}

func (im *Importer) setMeta(id inode.NodeID, m plaintree.Meta) error {
	_, err := im.FS.SetAttr(im.Ctx, id, inode.Change{Perm: &m.Mode, Atime: &m.Atime, Mtime: &m.Mtime})
	return err
}

func (im *Importer) finishDir(dir copiedDir) error {
	n, err := im.Tree.Resolve(dir.path)
	if err != nil {
		return err
	}
	defer n.Release()
	err = im.setXattrs(n.ID(), dir.meta.Xattrs)
	if errors.Is(err, keys.ErrNoKey) && !im.CanRead {
		// A drop member cannot merge attributes, even with those of their own last import.
		im.AddNote(report.Problem{Path: dir.path, Kind: report.KindExists, Detail: "it keeps the extended attributes that it has, which your role cannot read"})
		err = nil
	}
	return errors.Join(err, im.setMeta(n.ID(), dir.meta))
}

func (im *Importer) link(l hardLink) error {
	v := im.FS
	if slices.ContainsFunc(im.SoFar().Problems, func(p report.Problem) bool { return p.Path == l.first }) {
		return fmt.Errorf("it is another name of %s, which was not imported", l.first)
	}
	first, err := im.Tree.Resolve(l.first)
	if err != nil {
		return err
	}
	defer first.Release()
	dir, err := im.Tree.Resolve(path.Dir(l.path))
	if err != nil {
		return err
	}
	defer dir.Release()
	_, err = v.Link(first.ID(), dir.ID(), path.Base(l.path))
	if err == nil {
		first.Release()
		im.CountChange()
		return nil
	}
	e, statErr := im.in.Stat(l.path)
	switch {
	case statErr == nil && errors.Is(err, syscall.EEXIST) && im.isImported(dir, l.path, e):
		return nil
	case statErr == nil && errors.Is(err, syscall.EPERM): // the store has no links
		return im.file(dir, l.path, e, im.NewMeter())
	}
	return err
}
