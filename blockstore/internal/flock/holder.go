package flock

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A Holder is the process that has a lock. It is zero if /proc does not tell.
type Holder struct {
	PID     int
	Command string
	Stopped bool
}

func (h Holder) String() string {
	switch {
	case h.PID == 0:
		return "another process"
	case h.Stopped:
		return fmt.Sprintf("process %d (%s), which is stopped; resume it with fg or `kill -CONT %[1]d`, or end it", h.PID, h.Command)
	}
	return fmt.Sprintf("process %d (%s)", h.PID, h.Command)
}

// HolderOf returns the process that has the lock on fd's file.
func HolderOf(fd int) Holder {
	var st unix.Stat_t
	locks, err := os.ReadFile("/proc/locks")
	if err != nil || unix.Fstat(fd, &st) != nil {
		return Holder{}
	}
	device := uint64(st.Dev) //nolint:unconvert // the type differs between platforms
	file := fmt.Sprintf("%02x:%02x:%d", unix.Major(device), unix.Minor(device), st.Ino)
	for line := range strings.Lines(string(locks)) {
		// For example: 1: FLOCK ADVISORY WRITE 1234 08:01:5678 0 EOF
		if f := strings.Fields(line); len(f) > 5 && f[1] == "FLOCK" && f[5] == file {
			return describe(f[4])
		}
	}
	return Holder{}
}

func describe(pid string) (h Holder) {
	status, err := os.ReadFile("/proc/" + pid + "/status")
	if err != nil {
		return h
	}
	h.PID, _ = strconv.Atoi(pid)
	for line := range strings.Lines(string(status)) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), ":\t"); name {
		case "Name":
			h.Command = value
		case "State":
			h.Stopped = strings.HasPrefix(value, "T")
		}
	}
	return h
}
