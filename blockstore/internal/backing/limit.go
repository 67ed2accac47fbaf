package backing

import (
	"math"

	"golang.org/x/sys/unix"
)

// MaxFileSize returns the length beyond which the store, or the limits of this
// process, are known to refuse a file.
func (s *Store) MaxFileSize() int64 {
	size := uint64(math.MaxInt64)
	if isFAT(s.Root().fd) {
		size = math.MaxUint32
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil {
		size = min(size, limit.Cur)
	}
	return int64(size)
}

func isFAT(fd int) bool {
	const linuxMSDOS = 0x4d44
	var st unix.Statfs_t
	return unix.Fstatfs(fd, &st) == nil && st.Type == linuxMSDOS
}
