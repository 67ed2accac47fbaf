package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"pgpfs/fs/internal/device"
)

const (
	renameNoReplace = unix.RENAME_NOREPLACE
	renameExchange  = unix.RENAME_EXCHANGE
)

func tuneOptions(o *fuse.MountOptions) {
	// Without these, O_TRUNC would be a save of its own, and each write would
	// be preceded by a question about file capabilities.
	o.ExtraCapabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2
	o.DisabledCapabilities = fuse.CAP_PASSTHROUGH
}

// deviceAt returns the device of the filesystem at dir, without a request to it.
func deviceAt(dir string) uint64 {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return 0
	}
	return unix.Mkdev(st.Dev_major, st.Dev_minor)
}

func unmount(dir string, lazy bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if lazy {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	switch err := unix.Unmount(dir, flags); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s: %w", dir, ErrBusy)
	case err == nil:
		return nil
	case !errors.Is(err, unix.EPERM):
		return &os.PathError{Op: "unmount", Path: dir, Err: err}
	}
	output, err := device.Helper(option, "--", dir).CombinedOutput()
	switch {
	case err == nil:
		return nil
	case bytes.Contains(output, []byte("resource busy")):
		return fmt.Errorf("%s: %w", dir, ErrBusy)
	}
	return fmt.Errorf("unmount %s: %w: %s", dir, err, bytes.TrimSpace(output))
}

// procField returns the value of a "name:\tvalue" line of a file in /proc.
func procField(text []byte, name string) string {
	_, rest, _ := bytes.Cut(text, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return strings.TrimSpace(string(value))
}

// holdsForWriting reports whether one of a process's descriptors below limit
// is open for writing on an inode. It reads fdinfo, which asks no filesystem.
// Our inode numbers are large and random, so they need no device to go with them.
func holdsForWriting(pid uint32, inode uint64, limit int) bool {
	dir, want := "/proc/"+strconv.FormatUint(uint64(pid), 10)+"/fdinfo/", strconv.FormatUint(inode, 10)
	var buf [256]byte
	for i := range limit {
		fd, err := unix.Open(dir+strconv.Itoa((i+1)%limit), unix.O_RDONLY|unix.O_CLOEXEC, 0) // standard output first
		if err != nil {
			continue
		}
		n, _ := unix.Read(fd, buf[:])
		_ = unix.Close(fd)
		info := buf[:max(n, 0)]
		if flags, _ := strconv.ParseUint(procField(info, "flags"), 8, 32); procField(info, "ino") == want && flags&unix.O_ACCMODE != unix.O_RDONLY {
			return true
		}
	}
	return false
}

// wantsToStop reports whether a process has a signal pending that asks it to end.
func wantsToStop(pid uint32) bool {
	status, err := os.ReadFile("/proc/" + strconv.FormatUint(uint64(pid), 10) + "/status")
	if err != nil {
		return true
	}
	thread, _ := strconv.ParseUint(procField(status, "SigPnd"), 16, 64)
	process, _ := strconv.ParseUint(procField(status, "ShdPnd"), 16, 64)
	return slices.ContainsFunc([]unix.Signal{unix.SIGKILL, unix.SIGINT, unix.SIGTERM, unix.SIGQUIT, unix.SIGHUP},
		func(s unix.Signal) bool { return (thread|process)&(1<<(s-1)) != 0 })
}
