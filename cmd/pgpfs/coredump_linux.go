package main

import "golang.org/x/sys/unix"

// forbidCoreDumps keeps keys and plaintext out of core files. The limit alone
// does not stop a dump that is piped to a crash reporter; the flag does, and
// also keeps the user's other programs from attaching with ptrace.
func forbidCoreDumps() error {
	if err := unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}); err != nil {
		return err
	}
	return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
}
