//go:build linux

package e2e

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"pgpfs/e2e/internal/harness"
)

// arguments draws the arguments of the model test's operations. There are few
// names and descriptors, so that operations meet on the same files.
type arguments struct {
	t     *rapid.T
	plain *side
}

var (
	modelDirs  = []string{"d", "e", "d/e", "b"}
	modelFiles = []string{"a", "b", "d/a", "a.gpg", "e/a", "d/b", "d/e/a", strings.Repeat("n", 255), "d"}
	noisePool  = sync.OnceValue(func() []byte { return harness.Bytes(0, 2*miB) })
)

func noise(seed, n int) []byte { return noisePool()[seed : seed+n] }

func pick[T any](a arguments, label string, from ...T) T {
	return rapid.SampledFrom(from).Draw(a.t, label)
}

func (a arguments) file() string { return pick(a, "file", modelFiles...) }
func (a arguments) dir() string  { return pick(a, "dir", modelDirs...) }

func (a arguments) slot() int { return pick(a, "slot", a.openSlots()...) }

func (a arguments) openSlots() (open []int) {
	for slot, fd := range a.plain.fds {
		if fd >= 0 {
			open = append(open, slot)
		}
	}
	return open
}

// offset is near a place where a page, a frame or a segment ends.
func (a arguments) offset() int64 {
	edge := pick(a, "edge", 0, 4*kiB, miB, 64*kiB, 3*miB/2, 2*miB)
	return int64(max(0, edge+rapid.IntRange(-5000, 5000).Draw(a.t, "from the edge")))
}

func (a arguments) length() int {
	return rapid.IntRange(1, pick(a, "longest", 100, 9000, 9000, 200*kiB, 3*miB/2)).Draw(a.t, "length")
}

func (a arguments) data() []byte {
	return noise(rapid.IntRange(0, 1000).Draw(a.t, "seed"), a.length())
}

// caching decides whether a stat may be answered by the kernel.
func (a arguments) caching() int { return pick(a, "statx flags", 0, unix.AT_STATX_FORCE_SYNC) }

// act makes a call of something that returns only an error.
func act(do func(*side) error) call {
	return func(s *side) (string, error) { return "", do(s) }
}

// onSlot makes a call on a drawn descriptor.
func (a arguments) onSlot(do func(fd int) error) call {
	slot := a.slot()
	return act(func(s *side) error { return do(s.fds[slot]) })
}

type operation struct {
	name   string
	weight int
	draw   func(arguments) call
}

var weightedOperations = func() (all []operation) {
	for _, op := range slices.Concat(descriptorOperations, pathOperations) {
		all = append(all, slices.Repeat([]operation{op}, op.weight)...)
	}
	return all
}()

var openOperation = operation{"open", 8, func(a arguments) call {
	slot, name := pick(a, "slot", 0, 1, 2, 3), a.file()
	flags := pick(a, "access", os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDONLY) | pick(a, "flags",
		os.O_CREATE, 0, os.O_CREATE|os.O_APPEND, os.O_CREATE|os.O_TRUNC, os.O_CREATE|os.O_EXCL, os.O_SYNC)
	return act(func(s *side) error {
		if err := s.close(slot); err != nil {
			return err
		}
		fd, err := unix.Open(s.path(name), flags|unix.O_CLOEXEC, 0o644)
		if err == nil {
			s.fds[slot] = fd
		}
		return err
	})
}}

var descriptorOperations = []operation{
	openOperation,
	{"close", 4, func(a arguments) call {
		slot := a.slot()
		return act(func(s *side) error { return s.close(slot) })
	}},
	{"dup and close", 6, func(a arguments) call { return a.onSlot(flush) }},
	{"fsync", 7, func(a arguments) call { return a.onSlot(unix.Fsync) }},
	{"write", 10, func(a arguments) call {
		slot, data := a.slot(), a.data()
		return func(s *side) (string, error) {
			n, err := unix.Write(s.fds[slot], data)
			return strconv.Itoa(n), err
		}
	}},
	{"pwrite", 12, func(a arguments) call {
		slot, data, off := a.slot(), a.data(), a.offset()
		return func(s *side) (string, error) {
			n, err := unix.Pwrite(s.fds[slot], data, off)
			return strconv.Itoa(n), err
		}
	}},
	{"pread", 10, func(a arguments) call {
		slot, buf, off, cold := a.slot(), make([]byte, a.length()), a.offset(), pick(a, "cold", true, false)
		return func(s *side) (string, error) {
			if cold {
				dropCache(s.fds[slot])
			}
			n, err := unix.Pread(s.fds[slot], buf, off)
			return digest(buf[:max(n, 0)]), err
		}
	}},
	{"ftruncate", 4, func(a arguments) call {
		size := a.offset()
		return a.onSlot(func(fd int) error { return unix.Ftruncate(fd, size) })
	}},
	{"fallocate", 1, func(a arguments) call {
		mode, off, n := pick[uint32](a, "mode", 0, unix.FALLOC_FL_KEEP_SIZE), a.offset(), a.length()
		return a.onSlot(func(fd int) error { return thenTouch(fd, unix.Fallocate(fd, mode, off, int64(n))) })
	}},
	{"write through a mapping", 2, func(a arguments) call {
		data, off := a.data(), a.offset()
		return a.onSlot(func(fd int) error {
			var st unix.Stat_t
			if err := unix.Fstat(fd, &st); err != nil || st.Size <= off || st.Mode&unix.S_IFMT != unix.S_IFREG {
				return err
			}
			mapping, err := unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return err
			}
			copy(mapping[off:], data)
			return thenTouch(fd, unix.Munmap(mapping))
		})
	}},
	{"fstat", 3, func(a arguments) call {
		slot, flags := a.slot(), a.caching()
		return func(s *side) (string, error) { return describe(s.fds[slot], "", flags|unix.AT_EMPTY_PATH) }
	}},
	{"fchmod", 1, func(a arguments) call {
		mode := pick[uint32](a, "mode", 0o700, 0o755, 0o777)
		return a.onSlot(func(fd int) error { return unix.Fchmod(fd, mode) })
	}},
	{"futimens", 2, func(a arguments) call {
		when := unix.NsecToTimespec(rapid.Int64Range(0, longAgo.Nano()).Draw(a.t, "time"))
		return a.onSlot(func(fd int) error { return futimens(fd, []unix.Timespec{when, when}) })
	}},
}

// thenTouch follows a call after which filesystems differ on the mtime.
func thenTouch(fd int, err error) error {
	if err != nil {
		return err
	}
	return futimens(fd, nil)
}

var pathOperations = []operation{
	{"read the file", 3, func(a arguments) call {
		name := a.file()
		return func(s *side) (string, error) {
			data, err := os.ReadFile(s.path(name))
			return digest(data), err
		}
	}},
	{"write the file", 2, func(a arguments) call {
		name, data := a.file(), a.data()
		return act(func(s *side) error { return os.WriteFile(s.path(name), data, 0o644) })
	}},
	{"truncate", 2, func(a arguments) call {
		name, size := a.file(), a.offset()
		return act(func(s *side) error {
			if info, err := os.Stat(s.path(name)); err == nil && info.Mode().IsRegular() && info.Size() == size {
				return nil // filesystems differ on whether that changes the mtime
			}
			return unix.Truncate(s.path(name), size)
		})
	}},
	{"rename a file", 4, func(a arguments) call { return a.rename(a.file(), a.file()) }},
	{"rename a directory", 2, func(a arguments) call { return a.rename(a.dir(), a.dir()) }},
	{"link", 2, func(a arguments) call {
		from, to := a.file(), a.file()
		return act(func(s *side) error { return unix.Link(s.path(from), s.path(to)) })
	}},
	{"unlink", 3, func(a arguments) call {
		name := a.file()
		return act(func(s *side) error { return unix.Unlink(s.path(name)) })
	}},
	{"symlink", 1, func(a arguments) call {
		target, name := pick(a, "target", "a", "d/b", "nowhere/x"), a.file()
		return act(func(s *side) error { return unix.Symlink(target, s.path(name)) })
	}},
	{"mkdir", 2, func(a arguments) call {
		name := a.dir()
		return act(func(s *side) error { return unix.Mkdir(s.path(name), 0o755) })
	}},
	{"rmdir", 1, func(a arguments) call {
		name := a.dir()
		return act(func(s *side) error { return unix.Rmdir(s.path(name)) })
	}},
	{"stat", 3, func(a arguments) call {
		name, flags := a.file(), a.caching()
		return func(s *side) (string, error) { return describe(unix.AT_FDCWD, s.path(name), flags) }
	}},
	{"list", 2, func(a arguments) call {
		name := pick(a, "dir", ".", "d", "e")
		return func(s *side) (string, error) {
			entries, err := os.ReadDir(s.path(name))
			return fmt.Sprint(entries), err
		}
	}},
	{"change an attribute", 2, func(a arguments) call {
		name, attr, value := a.file(), pick(a, "attribute", "user.a", "user.b"), noise(0, pick(a, "size", 10, 0, 300, 1))
		return func(s *side) (string, error) {
			var err error
			if len(value) == 1 {
				err = unix.Removexattr(s.path(name), attr)
			} else {
				err = unix.Setxattr(s.path(name), attr, value, 0)
			}
			attrs, _ := xattrsOf(s.path(name))
			return attrs, err
		}
	}},
}

func (a arguments) rename(from, to string) call {
	flags := pick[uint](a, "flags", 0, 0, unix.RENAME_EXCHANGE, unix.RENAME_NOREPLACE)
	return act(func(s *side) error {
		return unix.Renameat2(unix.AT_FDCWD, s.path(from), unix.AT_FDCWD, s.path(to), flags)
	})
}
