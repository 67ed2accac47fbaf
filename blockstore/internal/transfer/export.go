package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/vfs"
	"pgpfs/openpgp"
)

// An Exporter carries out one export. Set the exported fields.
type Exporter struct {
	*job.Job
	FS       *vfs.FS
	Dir      string // the vault's folder
	Files    *openfile.Table
	Journals *replay.Index
	Special  *special.Reader
	// Salvage saves what is left of damaged files.
	Salvage bool
	// StandInNames says that entries whose names cannot be read are listed under their stored names.
	StandInNames bool

	out     *plaintree.Tree
	vault   fs.FileInfo
	madeTop bool // the destination did not exist

	mu        sync.Mutex
	firstName map[inode.NodeID]string
	copyOf    map[string]string // for the first name of a file with several, where this export wrote it
	links     []hardLink
	dirs      []copiedDir // that this export made
	barred    []string    // directories that must not be written to
}

// Export decrypts the whole tree into the folder dest.
func (e *Exporter) Export(dest string) (_ job.Report, err error) {
	if e.vault, err = os.Stat(e.Dir); err != nil {
		return job.Report{}, err
	}
	if isWithin(e.vault, dest) {
		return job.Report{}, fmt.Errorf("%s is inside the vault, where plaintext must never go; choose another folder", dest)
	}
	_, statErr := os.Stat(dest)
	if err := os.MkdirAll(dest, 0o700); err != nil {
		return job.Report{}, err
	}
	if e.out, err = plaintree.Open(dest); err != nil {
		return job.Report{}, err
	}
	defer e.out.Close()
	e.madeTop, e.firstName, e.copyOf = statErr != nil, map[inode.NodeID]string{}, map[string]string{}

	listed := e.ReportUndecodable
	if e.StandInNames {
		listed = e.reportStandIns
	}
	e.Expect(e.Tree.Root(), 1)
	e.Walk(e.Tree.Root(), "", job.Visitor{Dir: e.directory, Listed: listed, File: e.file})
	e.Wait()
	e.exportJournals()
	for _, l := range e.links {
		e.Fail(l.path, e.link(l))
	}
	for _, dir := range slices.Backward(e.dirs) { // a directory's mode may shut us out of it
		e.Fail(dir.path, e.out.SetMeta(dir.path, dir.meta))
	}
	return e.Finish()
}

func (e *Exporter) update(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
}

func (e *Exporter) metaOf(n *inode.Node) (plaintree.Meta, error) {
	a := e.Journals.Correct(n, n.Attr())
	xattrs, err := e.FS.Xattrs(e.Ctx, n.ID())
	return plaintree.Meta{Mode: a.Mode, UID: a.UID, GID: a.GID, Atime: a.Atime, Mtime: a.Mtime, Xattrs: xattrs}, err
}

func (e *Exporter) isBarred(at string) (barred bool) {
	e.update(func() {
		barred = slices.ContainsFunc(e.barred, func(dir string) bool { return strings.HasPrefix(at, dir+"/") })
	})
	return barred
}

func (e *Exporter) directory(n *inode.Node, at string) error {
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

func (e *Exporter) file(n *inode.Node, at string, progress *job.Meter) error {
	linked := n.Attr().Links > 1
	if e.isBarred(at) || linked && e.linkLater(n.ID(), at) {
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
func (e *Exporter) link(l hardLink) error {
	if written, ok := e.copyOf[l.first]; ok {
		return e.out.Link(written, l.path)
	}
	n, err := e.Tree.Resolve(l.path)
	if err != nil {
		return err
	}
	defer n.Release()
	if err := e.create(n, l.path, e.NewMeter()); err != nil {
		return err
	}
	e.copyOf[l.first] = l.path
	return e.setMeta(n, l.path)
}

func (e *Exporter) create(n *inode.Node, at string, progress *job.Meter) (err error) {
	switch n.Format() {
	case syscall.S_IFREG:
		err = e.out.WriteFile(at, func(f *os.File) error {
			err := e.Files.CopyOut(e.Ctx, n, progress.Into(f))
			if e.Salvage && errors.Is(err, openpgp.ErrCorrupt) {
				return e.salvage(n, at, f)
			}
			return err
		})
	case syscall.S_IFLNK:
		var target string
		if target, err = e.Special.Readlink(e.Ctx, n); err == nil {
			err = e.out.Symlink(target, at)
			if note, found := e.Special.LinkIntoVault(e.Ctx, n, at); found {
				e.AddNote(note)
			}
		}
	default:
		var device uint64
		if device, err = e.Special.Device(e.Ctx, n, message.MayPrompt); err == nil {
			err = e.out.Mknod(at, n.Format()|0o600, device)
		}
	}
	if err == nil {
		e.CountChange()
	}
	return err
}

// setMeta leaves out what would grant access on the word of the storage host.
func (e *Exporter) setMeta(n *inode.Node, at string) error {
	meta, err := e.metaOf(n)
	if n.IsDevice() || n.Format() == syscall.S_IFSOCK {
		owner := inode.ProcessOwner()
		meta.Mode, meta.UID, meta.GID = n.Format()|0o600, owner.UID, owner.GID
		e.AddNote(report.Problem{Path: at, Kind: report.KindUnsigned, Detail: "exported for you alone, since the storage host could have set its mode and owner"})
	} else if perm := inode.WithoutSetID(meta.Mode); perm != nil {
		meta.Mode = n.Format() | *perm
		e.AddNote(report.Problem{Path: at, Kind: report.KindUnsigned, Detail: "exported without setuid and setgid, since the storage host could have set them"})
	}
	return errors.Join(err, e.out.SetMeta(at, meta))
}

// linkLater reports whether the file is being exported under another name.
func (e *Exporter) linkLater(id inode.NodeID, at string) (seen bool) {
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
