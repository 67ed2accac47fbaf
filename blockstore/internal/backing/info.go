package backing

import (
	"time"

	"golang.org/x/sys/unix"
)

// Info is what stat says of an entry.
type Info struct {
	Stamp
	Mode     uint32 // type and permission bits
	UID, GID uint32
	Links    uint32
	Device   uint64
	Atime    time.Time
}

// A Stamp is equal for two looks at a file only if nothing changed it between
// them. It can differ although the content is the same.
type Stamp struct {
	Inode        uint64
	Size         int64
	mtime, ctime unix.Timespec
}

// Mtime is when the content last changed.
func (s Stamp) Mtime() time.Time { return time.Unix(s.mtime.Unix()) }

// Ctime is when anything last changed.
func (s Stamp) Ctime() time.Time { return time.Unix(s.ctime.Unix()) }

// IsDir reports whether the entry is a directory.
func (i Info) IsDir() bool { return i.Mode&unix.S_IFMT == unix.S_IFDIR }

// IsFile reports whether the entry is a regular file.
func (i Info) IsFile() bool { return i.Mode&unix.S_IFMT == unix.S_IFREG }

// Perm returns the permission bits, with setuid, setgid and sticky.
func (i Info) Perm() uint32 { return i.Mode &^ unix.S_IFMT }

//nolint:unconvert // the field types differ between platforms
func infoOf(st *unix.Stat_t) Info {
	return Info{
		Stamp: Stamp{Inode: st.Ino, Size: st.Size, mtime: st.Mtim, ctime: st.Ctim},
		Mode:  uint32(st.Mode), UID: st.Uid, GID: st.Gid, Links: uint32(st.Nlink), Device: uint64(st.Dev),
		Atime: time.Unix(st.Atim.Unix()),
	}
}

// timespecs builds the argument of utimensat; nil leaves a time as it is.
func timespecs(atime, mtime *time.Time) (out [2]unix.Timespec) {
	for i, t := range []*time.Time{atime, mtime} {
		if t == nil {
			out[i].Nsec = utimeOmit
		} else {
			out[i], _ = unix.TimeToTimespec(*t) // fails only where time_t has 32 bits
		}
	}
	return out
}
