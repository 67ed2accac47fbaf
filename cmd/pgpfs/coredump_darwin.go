package main

import "golang.org/x/sys/unix"

// forbidCoreDumps keeps keys and plaintext out of core files.
func forbidCoreDumps() error {
	return unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})
}
