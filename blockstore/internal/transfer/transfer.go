// Package transfer copies whole trees into and out of a vault, without a mount.
//
// An [Importer] and an [Exporter] use the vault much as a mount does, through package
// vfs, and the ordinary folder through package plaintree. Neither overwrites
// anything. Hard links are made, and directories get their modes and times, last.
// An export can also save what is left of damaged files (salvage.go), and the
// versions that only a journal has (journals.go).
package transfer

import (
	"errors"
	"os"
	"path/filepath"

	"pgpfs/blockstore/internal/plaintree"
)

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
