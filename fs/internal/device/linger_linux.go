package device

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// lingerTime is about what it costs to sleep and be woken.
	lingerTime = 25 * time.Microsecond
	// A caller who pauses for longPause is not waited for until it has been quicker.
	longPause = 4 * lingerTime
)

// pace follows a lone caller's requests. While they come close together, their
// reader looks for the next for a moment before it sleeps.
type pace struct {
	idleSince time.Time
	pause     time.Duration // before the last request
	reading   bool          // it is opening and reading files, which needs every core for verifying
}

// idle notes that a reply has been sent, and lingers if the caller is alone and quick.
func (p *pace) idle(fd int, alone bool) {
	p.idleSince = time.Now()
	worthIt := alone && p.pause < longPause && !p.reading && runtime.NumCPU() > 1
	for worthIt && !hasRequest(fd) {
		worthIt = time.Since(p.idleSince) < lingerTime
	}
}

func (p *pace) arrived(op uint32) {
	p.pause = time.Since(p.idleSince)
	p.reading = op == opOpen || p.reading && (op == opRead || op == opRelease)
}

// hasRequest reports whether a read of the device would return at once.
func hasRequest(fd int) bool {
	poll, noWait := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return errno == 0 && n > 0
}
