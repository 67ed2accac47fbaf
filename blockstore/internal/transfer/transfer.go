// Package transfer copies whole trees into and out of a vault, without a mount.
//
// An [Importer] and an [Exporter] use the vault much as a mount does, through [FS],
// and the ordinary folder through package plaintree. Neither overwrites anything.
// Hard links are made, and directories get their modes and times, after all files.
// An export can also save what is left of damaged files (salvage.go), and the
// versions that only a journal has (journals.go).
package transfer

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/plaintree"
)

// FS is the filesystem operations of a vault.
type FS interface {
	Dir() string
	Lookup(dir inode.NodeID, name string) (inode.Attr, error)
	Forget(id inode.NodeID, n uint64)
	Create(dir inode.NodeID, name string, perm uint32, owner inode.Owner) (*openfile.Handle, inode.Attr, error)
	Mkdir(dir inode.NodeID, name string, perm uint32, owner inode.Owner) (inode.Attr, error)
	Symlink(dir inode.NodeID, name, target string, owner inode.Owner) (inode.Attr, error)
	Mknod(dir inode.NodeID, name string, mode uint32, device uint64, owner inode.Owner) (inode.Attr, error)
	Link(id, dir inode.NodeID, name string) (inode.Attr, error)
	Unlink(dir inode.NodeID, name string) error
	SetAttr(ctx context.Context, id inode.NodeID, c inode.Change) (inode.Attr, error)
	Xattrs(ctx context.Context, id inode.NodeID) (map[string][]byte, error)
	EditXattrs(ctx context.Context, id inode.NodeID, edit func(attrs map[string][]byte) error) error
}

var errIsVault = errors.New("that folder is the vault itself")

// A hardLink is made once the file has been copied under its first name.
type hardLink struct{ first, path string }

// A copiedDir gets its mode and times once it has been filled.
type copiedDir struct {
	path string
	meta plaintree.Meta
}

// isWithin reports whether a path, which need not exist, is in a folder.
func isWithin(folder os.FileInfo, path string) bool {
	at, _ := filepath.Abs(path)
	for ; ; at = filepath.Dir(at) {
		if resolved, err := filepath.EvalSymlinks(at); err == nil {
			at = resolved
		}
		if info, err := os.Stat(at); err == nil && os.SameFile(info, folder) {
			return true
		}
		if at == filepath.Dir(at) {
			return false
		}
	}
}
