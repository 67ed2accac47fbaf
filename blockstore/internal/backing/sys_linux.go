package backing

import (
	"errors"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	openHandle = unix.O_PATH // needs no permission on the entry itself
	noAtime    = unix.O_NOATIME
	utimeOmit  = unix.UTIME_OMIT
)

func openBeneath(root int, path string) (int, error) {
	return unix.Openat2(root, path, &unix.OpenHow{
		Flags:   openHandle | unix.O_DIRECTORY | unix.O_CLOEXEC,
		Resolve: unix.RESOLVE_NO_SYMLINKS,
	})
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

var haveProc = sync.OnceValue(func() bool { return unix.Access("/proc/self/fd", unix.F_OK) == nil })

func openAnonymous(dir int) (int, error) {
	if !haveProc() { // it could never be given a name
		return -1, unix.ENOTSUP
	}
	return unix.Openat(dir, ".", unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC|noAtime, 0o600)
}

func linkAnonymous(fd, dir int, name string) error {
	// The direct way is quicker, but needs privilege before Linux 6.10.
	if err := unix.Linkat(fd, "", dir, name, unix.AT_EMPTY_PATH); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return unix.Linkat(unix.AT_FDCWD, procPath(fd), dir, name, unix.AT_SYMLINK_FOLLOW)
}

func rename(fromDir int, from string, toDir int, to string, mode RenameMode) error {
	switch mode {
	case NoReplace:
		return unix.Renameat2(fromDir, from, toDir, to, unix.RENAME_NOREPLACE)
	case Exchange:
		return unix.Renameat2(fromDir, from, toDir, to, unix.RENAME_EXCHANGE)
	default:
		return unix.Renameat(fromDir, from, toDir, to)
	}
}

func chmodHandle(fd int, perm uint32) error { return unix.Chmod(procPath(fd), perm) }

// chmodAt goes through a handle, since fchmodat follows links before Linux 6.6.
func chmodAt(dir int, name string, perm uint32) error {
	if name == "." {
		return chmodHandle(dir, perm)
	}
	fd, err := unix.Openat(dir, name, openHandle|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	return chmodHandle(fd, perm)
}

func futimens(fd int, times *[2]unix.Timespec) error {
	_, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(times)), 0, 0, 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func fsync(fd int) error { return unix.Fsync(fd) }

func reserve(fd int, size int64) error { return unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, 0, size) }

func startWriteback(fd int, off, length int64) {
	_ = unix.SyncFileRange(fd, off, length, unix.SYNC_FILE_RANGE_WRITE)
}

func isFUSE(fd int) bool {
	var st unix.Statfs_t
	return unix.Fstatfs(fd, &st) != nil || st.Type == unix.FUSE_SUPER_MAGIC
}

func syncAll(fd int) error { return unix.Syncfs(fd) }

func replaceDescriptor(from, to int) error { return unix.Dup3(from, to, unix.O_CLOEXEC) }

// isPinned reports whether a file has a flag that forbids replacing it.
func isPinned(dir int, name string) bool {
	var st unix.Statx_t
	return unix.Statx(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_DONT_SYNC, 0, &st) == nil &&
		st.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0
}
