package main

import "golang.org/x/sys/unix"

// Requests to a terminal.
const (
	getTermios   = unix.TIOCGETA
	setTermios   = unix.TIOCSETA
	inputPending = 0x4004667f // FIONREAD, which x/sys lacks
)

// forbidCoreDumps keeps keys and plaintext out of core files.
func forbidCoreDumps() error {
	return unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})
}
