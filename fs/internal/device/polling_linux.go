package device

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pollTime is about what it costs a thread to sleep and be woken.
	pollTime = 25 * time.Microsecond
	// After a pause of longPause, a caller is not polled for until it has been quicker.
	longPause = 4 * pollTime

	// From linux/fuse.h.
	opOpen    = 14
	opRelease = 18
)

// A poller follows the pace of a single caller. While its requests come close
// together, their reader polls for the next one for a moment before it sleeps.
type poller struct {
	repliedAt time.Time
	pause     time.Duration // before the last request
	reading   bool          // the caller is reading files, and verifying them needs every core
}

// await notes that a reply has been sent, and polls if that is likely to pay.
func (p *poller) await(fd int, singleCaller bool) {
	p.repliedAt = time.Now()
	pays := singleCaller && p.pause < longPause && !p.reading && runtime.NumCPU() > 1
	for pays && !hasRequest(fd) {
		pays = time.Since(p.repliedAt) < pollTime
	}
}

func (p *poller) arrived(op uint32) {
	p.pause = time.Since(p.repliedAt)
	p.reading = op == opOpen || p.reading && (op == opRead || op == opRelease)
}

// hasRequest reports whether a read of the device would return at once.
func hasRequest(fd int) bool {
	poll, noWait := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return errno == 0 && n > 0
}
