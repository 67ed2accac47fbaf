package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Read returns the mounts that this process sees.
func Read() (Table, error) {
	n, err := unix.Getfsstat(nil, unix.MNT_NOWAIT)
	if err != nil {
		return nil, os.NewSyscallError("getfsstat", err)
	}
	stats := make([]unix.Statfs_t, n)
	if n, err = unix.Getfsstat(stats, unix.MNT_NOWAIT); err != nil {
		return nil, os.NewSyscallError("getfsstat", err)
	}
	var table Table
	for _, s := range stats[:n] {
		source := unix.ByteSliceToString(s.Mntfromname[:])
		table = append(table, Mount{
			Dir:      unix.ByteSliceToString(s.Mntonname[:]),
			Source:   source,
			Device:   fmt.Sprint(s.Fsid.Val),
			Owner:    int(s.Owner),
			ReadOnly: s.Flags&unix.MNT_RDONLY != 0,
			// macFUSE shows no subtype, so go by a source that is a directory.
			Pgpfs: strings.Contains(unix.ByteSliceToString(s.Fstypename[:]), "fuse") && filepath.IsAbs(source) && !strings.HasPrefix(source, "/dev/"),
		})
	}
	return table, nil
}

// Users returns nothing: macOS lists open files only through a C library.
func (Mount) Users() []Process { return nil }
