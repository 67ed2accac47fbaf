package backing

import "golang.org/x/sys/unix"

const (
	openHandle = unix.O_RDONLY | unix.O_NONBLOCK
	noAtime    = 0
	utimeOmit  = -2
)

func openBeneath(int, string) (int, error) { return -1, unix.ENOTSUP }

func openAnonymous(int) (int, error) { return -1, unix.ENOTSUP }

func linkAnonymous(int, int, string) error { return unix.ENOTSUP }

func rename(fromDir int, from string, toDir int, to string, mode RenameMode) error {
	switch mode {
	case NoReplace:
		return unix.RenameatxNp(fromDir, from, toDir, to, unix.RENAME_EXCL)
	case Exchange:
		return unix.RenameatxNp(fromDir, from, toDir, to, unix.RENAME_SWAP)
	default:
		return unix.Renameat(fromDir, from, toDir, to)
	}
}

func chmodHandle(fd int, perm uint32) error { return unix.Fchmod(fd, perm) }

func chmodAt(dir int, name string, perm uint32) error {
	return unix.Fchmodat(dir, name, perm, unix.AT_SYMLINK_NOFOLLOW)
}

func futimens(fd int, times *[2]unix.Timespec) error {
	return unix.Futimes(fd, []unix.Timeval{unix.NsecToTimeval(times[0].Nano()), unix.NsecToTimeval(times[1].Nano())})
}

// fsync alone leaves the data in the drive's cache here.
func fsync(fd int) error {
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_FULLFSYNC, 0); !Unsupported(err) {
		return err
	}
	return unix.Fsync(fd)
}

func reserve(int, int64) error { return unix.ENOTSUP }

func startWriteback(int, int64, int64) {}

func isFUSE(int) bool { return false }

func syncAll(int) error { return unix.Sync() }

func replaceDescriptor(from, to int) error {
	defer unix.CloseOnExec(to)
	return unix.Dup2(from, to)
}

// isPinned reports whether a file has a flag that forbids replacing it.
func isPinned(dir int, name string) bool {
	var st unix.Stat_t
	return unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil &&
		st.Flags&(unix.UF_IMMUTABLE|unix.UF_APPEND|unix.SF_IMMUTABLE|unix.SF_APPEND) != 0
}
