// Package proc asks Linux's /proc about the program behind a request.
//
// The answers are often not to be had: the caller may be in another PID namespace,
// /proc may be hidden or missing, and kernels before 5.14 do not give the inode of
// a descriptor. Each function says what it returns then, and no data depends on a
// guess. Only fdinfo is read, which asks no filesystem and so cannot call us back.
package proc

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// shellDescriptors covers the descriptors that every shell can redirect.
	shellDescriptors = 10
	// maxDescriptors bounds the search for a proof.
	maxDescriptors = 2048
)

// isOurs reports whether /proc numbers processes as FUSE does for this process.
var isOurs = sync.OnceValue(func() bool {
	self, err := os.Readlink("/proc/self")
	return err == nil && self == strconv.Itoa(os.Getpid())
})

// dirOf returns "" for a process that cannot be seen. FUSE gives 0 for one in another namespace.
func dirOf(pid uint32) string {
	if pid == 0 || !isOurs() {
		return ""
	}
	return "/proc/" + strconv.FormatUint(uint64(pid), 10)
}

// field returns the value of a "name:\tvalue" line.
func field(text []byte, name string) string {
	_, rest, _ := bytes.Cut(text, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return strings.TrimSpace(string(value))
}

// writesTo reports whether a descriptor is open for writing on an inode, and
// whether that is known. Our inode numbers are large and random, so they need no
// device to go with them.
func writesTo(dir, descriptor string, inode uint64) (yes, known bool) {
	fd, err := unix.Open(dir+"/fdinfo/"+descriptor, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, os.IsNotExist(err)
	}
	var buf [256]byte
	n, err := unix.Read(fd, buf[:])
	_ = unix.Close(fd)
	if err != nil {
		return false, os.IsNotExist(err)
	}
	return describesWriter(buf[:n], inode)
}

func describesWriter(fdinfo []byte, inode uint64) (yes, known bool) {
	flags, err := strconv.ParseUint(field(fdinfo, "flags"), 8, 32)
	if err == nil && flags&unix.O_ACCMODE == unix.O_RDONLY {
		return false, true
	}
	number := field(fdinfo, "ino")
	return number == strconv.FormatUint(inode, 10), number != ""
}

// ShellHolds reports whether one of the processes is known to have an inode open
// for writing on one of the descriptors 0 to 9.
func ShellHolds(inode uint64, pids ...uint32) bool {
	for _, pid := range slices.Compact(pids) {
		dir := dirOf(pid)
		for i := 1; dir != "" && i <= shellDescriptors; i++ { // standard output first
			if yes, _ := writesTo(dir, strconv.Itoa(i%shellDescriptors), inode); yes {
				return true
			}
		}
	}
	return false
}

// SurelyClosed reports whether it is known that none of the processes has an
// inode open for writing, and none of their children, as far as they can be seen.
func SurelyClosed(inode uint64, pids ...uint32) bool {
	pids = slices.Compact(pids)
	if ShellHolds(inode, pids...) {
		return false
	}
	s := search{inode: inode, budget: maxDescriptors}
	for _, pid := range pids {
		if dir := dirOf(pid); dir == "" || !s.lacks(dir, true) {
			return false
		}
	}
	return true
}

type search struct {
	inode  uint64
	budget int
}

// lacks reports whether the process at dir and its descendants lack the inode.
// One that cannot be read counts against that only if it is required.
func (s *search) lacks(dir string, required bool) bool {
	descriptors, err := namesIn(dir + "/fdinfo")
	if s.budget -= 1 + len(descriptors); s.budget < 0 || err != nil && required {
		return false
	}
	for _, descriptor := range descriptors {
		if yes, known := writesTo(dir, descriptor, s.inode); yes || !known && required {
			return false
		}
	}
	children, _ := os.ReadFile(dir + "/task" + strings.TrimPrefix(dir, "/proc") + "/children") // not every kernel has it
	for child := range strings.FieldsSeq(string(children)) {
		if !s.lacks("/proc/"+child, false) {
			return false
		}
	}
	return true
}

func namesIn(path string) ([]string, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(-1)
}

// WantsToStop reports whether a process has a signal pending that asks it to
// end, and whether that is known.
func WantsToStop(pid uint32) (stop, known bool) {
	dir := dirOf(pid)
	if dir == "" {
		return false, false
	}
	status, err := os.ReadFile(dir + "/status")
	if err != nil {
		return false, false
	}
	thread, _ := strconv.ParseUint(field(status, "SigPnd"), 16, 64)
	process, _ := strconv.ParseUint(field(status, "ShdPnd"), 16, 64)
	return slices.ContainsFunc([]unix.Signal{unix.SIGKILL, unix.SIGINT, unix.SIGTERM, unix.SIGQUIT, unix.SIGHUP},
		func(s unix.Signal) bool { return (thread|process)&(1<<(s-1)) != 0 }), true
}

// IsExiting reports whether a process is in the middle of exit, and whether that
// is known. It reads the flag PF_EXITING, in the ninth field of proc_pid_stat(5).
func IsExiting(pid uint32) (exiting, known bool) {
	const exitingFlag = 0x4
	dir := dirOf(pid)
	if dir == "" {
		return false, false
	}
	stat, _ := os.ReadFile(dir + "/stat")
	afterName := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(afterName) < 7 {
		return false, false
	}
	flags, err := strconv.ParseUint(afterName[6], 10, 64)
	return flags&exitingFlag != 0, err == nil
}
