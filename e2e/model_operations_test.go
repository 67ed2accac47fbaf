//go:build linux

package e2e

import (
	"errors"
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

// A roomNeed says how an operation fares on a full disk.
type roomNeed int

const (
	needsNoRoom       roomNeed = iota // it must work
	mayNeedRoom                       // it may fail with ENOSPC
	needsPromisedRoom                 // it must work, unless room was taken from the running daemon
	demandsRoom                       // no call could report its failure, so the test makes room first
)

type operation struct {
	name   string
	weight int
	room   roomNeed
	draw   func(arguments) call
}

var weightedOperations = func() (all []operation) {
	for _, op := range slices.Concat(descriptorOperations, pathOperations) {
		all = append(all, slices.Repeat([]operation{op}, op.weight)...)
	}
	return all
}()

var openOperation = operation{"open", 8, mayNeedRoom, func(a arguments) call {
	slot, name := pick(a, "slot", 0, 1, 2, 3), a.file()
	flags := pick(a, "access", os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDONLY) | pick(a, "flags",
		os.O_CREATE, 0, os.O_CREATE|os.O_APPEND, os.O_CREATE|os.O_TRUNC, os.O_CREATE|os.O_EXCL, os.O_SYNC)
	if flags&os.O_TRUNC != 0 {
		a.noteEmptying(a.plain.path(name))
	}
	a.plain.w.both(a.t, act(func(s *side) error { return s.close(slot) }))
	return act(func(s *side) error {
		fd, err := unix.Open(s.path(name), flags|unix.O_CLOEXEC, 0o644)
		if err == nil {
			s.fds[slot] = fd
		}
		return err
	})
}}

var descriptorOperations = []operation{
	openOperation,
	{"close", 4, needsNoRoom, func(a arguments) call {
		slot := a.slot()
		return act(func(s *side) error { return s.close(slot) })
	}},
	{"dup and close", 6, needsNoRoom, func(a arguments) call {
		return a.onSlot(func(fd int) error { return a.plain.w.closeResult(flush(fd)) })
	}},
	{"fsync", 7, needsPromisedRoom, func(a arguments) call { return a.onSlot(unix.Fsync) }},
	{"write", 10, mayNeedRoom, func(a arguments) call {
		slot, data := a.slot(), a.data()
		return a.write(slot, data, unix.Write)
	}},
	{"pwrite", 12, mayNeedRoom, func(a arguments) call { return a.pwrite(a.slot(), a.data(), a.offset()) }},
	{"pread", 10, needsNoRoom, func(a arguments) call {
		slot, buf, off, cold := a.slot(), make([]byte, a.length()), a.offset(), pick(a, "cold", true, false)
		return func(s *side) (string, error) {
			if cold {
				dropCache(s.fds[slot])
			}
			n, err := unix.Pread(s.fds[slot], buf, off)
			return digest(buf[:max(n, 0)]), err
		}
	}},
	{"ftruncate", 4, mayNeedRoom, func(a arguments) call {
		size, slot := a.offset(), a.slot()
		if size == 0 {
			a.noteEmptying(fmt.Sprint("/proc/self/fd/", a.plain.fds[slot]))
		}
		return act(func(s *side) error { return unix.Ftruncate(s.fds[slot], size) })
	}},
	{"fallocate", 1, mayNeedRoom, func(a arguments) call {
		mode, off, n := pick[uint32](a, "mode", 0, unix.FALLOC_FL_KEEP_SIZE), a.offset(), a.length()
		return a.onSlot(func(fd int) error { return thenTouch(fd, unix.Fallocate(fd, mode, off, int64(n))) })
	}},
	{"write through a mapping", 2, demandsRoom, func(a arguments) call {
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
	{"fstat", 3, needsNoRoom, func(a arguments) call {
		slot, flags := a.slot(), a.caching()
		return func(s *side) (string, error) { return s.describe(s.fds[slot], "", flags|unix.AT_EMPTY_PATH) }
	}},
	{"fchmod", 1, mayNeedRoom, func(a arguments) call {
		mode := pick[uint32](a, "mode", 0o700, 0o755, 0o777)
		return a.onSlot(func(fd int) error { return unix.Fchmod(fd, mode) })
	}},
	{"futimens", 2, mayNeedRoom, func(a arguments) call {
		when := unix.NsecToTimespec(rapid.Int64Range(0, longAgo.Nano()).Draw(a.t, "time"))
		return a.onSlot(func(fd int) error { return futimens(fd, []unix.Timespec{when, when}) })
	}},
}

func (a arguments) pwrite(slot int, data []byte, off int64) call {
	return func(s *side) (string, error) {
		next := off
		return a.write(slot, data, func(fd int, rest []byte) (int, error) {
			n, err := unix.Pwrite(fd, rest, next)
			next += int64(max(n, 0))
			return n, err
		})(s)
	}
}

// write makes a call of a write that a full disk may cut short. The plain
// directory then gets the same part of the data.
//
// If the last write to an emptied file fails, the mount keeps the file's older
// version, as a plain directory cannot. So then this makes room and goes on.
func (a arguments) write(slot int, data []byte, do func(fd int, rest []byte) (int, error)) call {
	w := a.plain.w
	var st unix.Stat_t
	noError(a.t, unix.Fstat(a.plain.fds[slot], &st))
	// A write with O_SYNC that fails in its sync has still changed the file, on any
	// filesystem. That can happen here only if the promised room has been taken.
	if flags, err := unix.FcntlInt(uintptr(a.plain.fds[slot]), unix.F_GETFL, 0); err == nil && flags&unix.O_SYNC != 0 && w.surprised {
		w.makeRoom(a.t)
	}
	return func(s *side) (string, error) {
		part := data
		if s == w.plain && w.full && w.written > 0 {
			part = data[:w.written]
		}
		n, err := do(s.fds[slot], part)
		n = max(n, 0)
		if cut := n < len(part) && (err == nil || errors.Is(err, unix.ENOSPC)); cut && w.full && w.emptied[st.Ino] {
			w.makeRoom(a.t)
			var more int
			more, err = do(s.fds[slot], part[n:])
			n += more
		}
		w.written = n
		return strconv.Itoa(n), err
	}
}

// noteEmptying records that the file at a path of the plain directory is about to lose its content.
func (a arguments) noteEmptying(path string) {
	var st unix.Stat_t
	if unix.Stat(path, &st) == nil && st.Size > 0 {
		a.plain.w.emptied[st.Ino] = true
	}
}

// thenTouch follows a call after which filesystems differ on the mtime.
func thenTouch(fd int, err error) error {
	if err != nil {
		return err
	}
	return futimens(fd, nil)
}

var pathOperations = []operation{
	{"read the file", 3, needsNoRoom, func(a arguments) call {
		name := a.file()
		return func(s *side) (string, error) {
			data, err := os.ReadFile(s.path(name))
			return digest(data), err
		}
	}},
	{"write the file", 2, mayNeedRoom, func(a arguments) call {
		name, data := a.file(), a.data()
		a.noteEmptying(a.plain.path(name))
		return act(func(s *side) error {
			f, err := os.OpenFile(s.path(name), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
			if err != nil {
				return err
			}
			n, err := f.Write(data)
			if errors.Is(err, unix.ENOSPC) && s.w.full {
				// The open has had its effect. So this does as a user would, and goes on.
				s.w.makeRoom(a.t)
				_, err = f.Write(data[n:])
			}
			return errors.Join(err, s.w.closeResult(f.Close()))
		})
	}},
	{"truncate", 2, mayNeedRoom, func(a arguments) call {
		name, size := a.file(), a.offset()
		if size == 0 {
			a.noteEmptying(a.plain.path(name))
		}
		return act(func(s *side) error {
			if info, err := os.Stat(s.path(name)); err == nil && info.Mode().IsRegular() && info.Size() == size {
				return nil // filesystems differ on whether that changes the mtime
			}
			return unix.Truncate(s.path(name), size)
		})
	}},
	{"rename a file", 4, mayNeedRoom, func(a arguments) call { return a.rename(a.file(), a.file()) }},
	{"rename a directory", 2, mayNeedRoom, func(a arguments) call { return a.rename(a.dir(), a.dir()) }},
	{"link", 2, mayNeedRoom, func(a arguments) call {
		from, to := a.file(), a.file()
		return act(func(s *side) error { return unix.Link(s.path(from), s.path(to)) })
	}},
	{"unlink", 3, needsNoRoom, func(a arguments) call {
		name := a.file()
		return act(func(s *side) error { return unix.Unlink(s.path(name)) })
	}},
	{"symlink", 1, mayNeedRoom, func(a arguments) call {
		target, name := pick(a, "target", "a", "d/b", "nowhere/x"), a.file()
		return act(func(s *side) error { return unix.Symlink(target, s.path(name)) })
	}},
	{"mkdir", 2, mayNeedRoom, func(a arguments) call {
		name := a.dir()
		return act(func(s *side) error { return unix.Mkdir(s.path(name), 0o755) })
	}},
	{"rmdir", 1, needsNoRoom, func(a arguments) call {
		name := a.dir()
		return act(func(s *side) error { return unix.Rmdir(s.path(name)) })
	}},
	{"stat", 3, needsNoRoom, func(a arguments) call {
		name, flags := a.file(), a.caching()
		return func(s *side) (string, error) { return s.describe(unix.AT_FDCWD, s.path(name), flags) }
	}},
	{"list", 2, needsNoRoom, func(a arguments) call {
		name := pick(a, "dir", ".", "d", "e")
		return func(s *side) (string, error) {
			entries, err := os.ReadDir(s.path(name))
			return fmt.Sprint(entries), err
		}
	}},
	{"change an attribute", 2, mayNeedRoom, func(a arguments) call {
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
