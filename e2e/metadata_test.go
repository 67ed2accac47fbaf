//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestSymlinks(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("d/x"), "content")
		targets := []string{"d/x", "/absolute", "../up", "dangling", "\xff\n", strings.Repeat("t", 4095)}
		for i, target := range targets {
			harness.Must(t, os.Symlink(target, m.Path(strconv.Itoa(i))))
		}
		harness.Must(t, unix.Linkat(unix.AT_FDCWD, m.Path("0"), unix.AT_FDCWD, m.Path("twin"), 0))
		acrossRemount(m, func() {
			for i, target := range targets {
				st := lstat(t, m.Path(strconv.Itoa(i)))
				wantEqual(t, "mode", st.Mode, unix.S_IFLNK|0o777)
				wantEqual(t, "size", st.Size, int64(len(target)))
				got, err := os.Readlink(m.Path(strconv.Itoa(i)))
				harness.Must(t, err)
				wantEqual(t, "target", got, target)
			}
			harness.WantFile(t, m.Path("0"), "content")
			harness.WantFile(t, m.Path("twin"), "content")
			wantEqual(t, "links of a symlink", lstat(t, m.Path("twin")).Nlink, 2)
		})
	})
}

func TestHardLinks(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		a, b, c := m.Path("a"), m.Path("d/b"), m.Path("c")
		harness.Must(t, os.Mkdir(m.Path("d"), 0o755))
		// The first link is made before the file has ever been stored.
		f := openFile(t, a, os.O_CREATE|os.O_WRONLY)
		write(t, f, "one")
		harness.Must(t, os.Link(a, b))
		write(t, f, " two")
		harness.Must(t, f.Close())
		harness.Must(t, os.Link(b, c))
		wantOneFile := func(content []byte, paths ...string) {
			acrossRemount(m, func() {
				for _, path := range paths {
					harness.WantFile(t, path, content)
					wantEqual(t, "links", int(lstat(t, path).Nlink), len(paths))
					wantEqual(t, "inode", lstat(t, path).Ino, lstat(t, paths[0]).Ino)
				}
			})
		}
		wantOneFile([]byte("one two"), a, b, c)

		for _, content := range [][]byte{harness.Bytes(1, 2*miB), []byte("shorter")} {
			harness.WriteFile(t, b, content)
			wantOneFile(content, a, b, c)
		}

		harness.Must(t, unix.Rename(a, c)) // does nothing, as they are one file
		wantOneFile([]byte("shorter"), a, b, c)

		// The name that a file was opened by is not needed to save it.
		f = openFile(t, a, os.O_WRONLY|os.O_APPEND)
		harness.Must(t, os.Remove(a))
		write(t, f, " still")
		harness.Must(t, f.Close())
		wantOneFile([]byte("shorter still"), b, c)
	})
}

// After a remount the daemon has never seen the file's other name.
func TestWriteThroughRemovedHardLink(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("d/kept"), "old")
		harness.Must(t, os.Link(m.Path("d/kept"), m.Path("removed")))
		m.Remount()
		f := openFile(t, m.Path("removed"), os.O_WRONLY)
		harness.Must(t, os.Remove(m.Path("removed")))
		write(t, f, "new")
		harness.Must(t, f.Close())
		acrossRemount(m, func() { harness.WantFile(t, m.Path("d/kept"), "new") })
	})
}

func TestFIFOsAndSockets(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.Must(t, unix.Mkfifo(m.Path("fifo"), 0o600))
		harness.Must(t, unix.Mknod(m.Path("regular"), unix.S_IFREG|0o600, 0))
		harness.Must(t, os.Chdir(m.Dir)) // a socket's path must be short
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: "socket"})
		harness.Must(t, err)
		listener.SetUnlinkOnClose(false)
		conn, err := net.Dial("unix", "socket")
		harness.Must(t, err)
		harness.Must(t, errors.Join(conn.Close(), listener.Close(), os.Chdir("/")))

		acrossRemount(m, func() {
			entries, err := os.ReadDir(m.Dir)
			harness.Must(t, err)
			wantEqual(t, "listing", fmt.Sprint(entries), "[p fifo - regular S socket]")
			wantEqual(t, "FIFO's mode", lstat(t, m.Path("fifo")).Mode, unix.S_IFIFO|0o600)
			wantEqual(t, "socket's type", lstat(t, m.Path("socket")).Mode&unix.S_IFMT, unix.S_IFSOCK)
			wantEqual(t, "FIFO's size", lstat(t, m.Path("fifo")).Size, 0)
			wantEqual(t, "data through the FIFO", m.User.Sh("echo hello > fifo & cat fifo").In(m.Dir).Run().Stdout, "hello\n")
		})
	})
}

func TestDeviceNodesAndOwners(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		harness.NeedRoot(t, "makes device nodes and gives files away")
		m := v.mount(t)
		device := unix.Mkdev(240, 70000)
		harness.Must(t, unix.Mknod(m.Path("char"), unix.S_IFCHR|0o600, int(device)))
		harness.Must(t, unix.Mknod(m.Path("block"), unix.S_IFBLK|0o600, int(device)))
		harness.Must(t, os.Symlink("file", m.Path("link")))
		harness.WriteFile(t, m.Path("file"), "old")
		harness.Must(t, os.Mkdir(m.Path("dir"), 0o755))
		names := []string{"char", "block", "link", "file", "dir"}
		for i, name := range names {
			harness.Must(t, os.Lchown(m.Path(name), 1000+i, -1))
			harness.Must(t, os.Lchown(m.Path(name), -1, 2000+i))
		}
		harness.WriteFile(t, m.Path("file"), "a save keeps the owner")

		acrossRemount(m, func() {
			for name, kind := range map[string]uint32{"char": unix.S_IFCHR, "block": unix.S_IFBLK} {
				wantEqual(t, name+" mode", lstat(t, m.Path(name)).Mode, kind|0o600)
				wantEqual(t, name+" number", lstat(t, m.Path(name)).Rdev, device)
				wantErrno(t, "opening a device on a nodev mount", errorOf(os.Open(m.Path(name))), unix.EACCES)
			}
			for i, name := range names {
				st := lstat(t, m.Path(name))
				wantEqual(t, name+" owner", [2]int{int(st.Uid), int(st.Gid)}, [2]int{1000 + i, 2000 + i})
			}
		})
		for _, stored := range storedEntries(t, m.Vault) {
			if kind := lstat(t, stored).Mode & unix.S_IFMT; kind != unix.S_IFREG && kind != unix.S_IFDIR {
				t.Errorf("%s has type %#o; a vault holds only files and directories", stored, kind)
			}
		}
		wantSound(t, m)
	})
}

func TestInodeNumbersAreStable(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("d/x"), "first")
		file, dir := lstat(t, m.Path("d/x")).Ino, lstat(t, m.Path("d")).Ino
		owner := map[uint64]string{file: "x", dir: "d"}
		for i := range 20 {
			// Each save frees a backing inode, which the next new file may get.
			harness.WriteFile(t, m.Path("d/x"), strconv.Itoa(i))
			name := fmt.Sprint("new", i)
			harness.WriteFile(t, m.Path(name), name)
			ino := lstat(t, m.Path(name)).Ino
			if other, ok := owner[ino]; ok {
				t.Errorf("%s has the inode number of %s", name, other)
			}
			owner[ino] = name
		}
		m.User.Sh("mv d/x d/y; mv d e").In(m.Dir).Run()
		time.Sleep(1100 * time.Millisecond) // the kernel looks the names up again
		wantEqual(t, "file's inode", lstat(t, m.Path("e/y")).Ino, file)
		wantEqual(t, "directory's inode", lstat(t, m.Path("e")).Ino, dir)
		wantEqual(t, "inode in the listing", m.User.Command("ls", "-i", m.Path("e")).Run().Stdout, fmt.Sprintln(file, "y"))
	})
}

func TestErrnoValues(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		m.User.Sh("mkdir -p full/sub empty; touch file; ln -s loop loop").In(m.Dir).Run()
		file, full, empty, missing := m.Path("file"), m.Path("full"), m.Path("empty"), m.Path("missing")
		tooLong := m.Path(strings.Repeat("n", 256))
		open := func(path string, flag int) error { return errorOf(os.OpenFile(path, flag, 0o644)) }

		wantErrno(t, "open missing", open(missing, os.O_RDONLY), unix.ENOENT)
		wantErrno(t, "unlink missing", unix.Unlink(missing), unix.ENOENT)
		wantErrno(t, "rmdir missing", unix.Rmdir(missing), unix.ENOENT)
		wantErrno(t, "rename missing", unix.Rename(missing, file), unix.ENOENT)
		wantErrno(t, "O_EXCL on a file", open(file, os.O_CREATE|os.O_EXCL), unix.EEXIST)
		wantErrno(t, "O_EXCL on a directory", open(empty, os.O_CREATE|os.O_EXCL), unix.EEXIST)
		wantErrno(t, "mkdir on a file", unix.Mkdir(file, 0o755), unix.EEXIST)
		wantErrno(t, "symlink on a directory", unix.Symlink("x", empty), unix.EEXIST)
		wantErrno(t, "link on a directory", unix.Link(file, empty), unix.EEXIST)
		wantErrno(t, "link a directory", unix.Link(empty, missing), unix.EPERM)
		wantErrno(t, "write a directory", open(empty, os.O_WRONLY), unix.EISDIR)
		wantErrno(t, "unlink a directory", unix.Unlink(empty), unix.EISDIR)
		wantErrno(t, "rename a file over a directory", unix.Rename(file, empty), unix.EISDIR)
		wantErrno(t, "rename a directory over a file", unix.Rename(empty, file), unix.ENOTDIR)
		wantErrno(t, "rmdir a file", unix.Rmdir(file), unix.ENOTDIR)
		wantErrno(t, "rmdir a full directory", unix.Rmdir(full), unix.ENOTEMPTY)
		wantErrno(t, "rename over a full directory", unix.Rename(empty, full), unix.ENOTEMPTY)
		wantErrno(t, "rename into itself", unix.Rename(full, m.Path("full/sub/x")), unix.EINVAL)
		wantErrno(t, "readlink a file", errorOf(os.Readlink(file)), unix.EINVAL)
		wantErrno(t, "symlink loop", open(m.Path("loop"), os.O_RDONLY), unix.ELOOP)
		wantErrno(t, "create a long name", open(tooLong, os.O_CREATE), unix.ENAMETOOLONG)
		wantErrno(t, "stat a long name", errorOf(os.Stat(tooLong)), unix.ENAMETOOLONG)
		wantErrno(t, "mkdir a long name", unix.Mkdir(tooLong, 0o755), unix.ENAMETOOLONG)
		wantErrno(t, "rename to a long name", unix.Rename(file, tooLong), unix.ENAMETOOLONG)
		wantErrno(t, "give a file away", os.Chown(file, 0, 0), unix.EPERM)

		// A file that is still being written already fills its directory.
		f := openFile(t, m.Path("empty/new"), os.O_CREATE|os.O_WRONLY)
		wantErrno(t, "rmdir with an unsaved file", unix.Rmdir(empty), unix.ENOTEMPTY)
		wantErrno(t, "rename over a directory with an unsaved file", unix.Rename(full, empty), unix.ENOTEMPTY)
		wantNames(t, empty, "new")
		harness.Must(t, f.Close())
		wantNames(t, m.Dir, "empty", "file", "full", "loop")
	})
}

func TestStatfsAndDirectories(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		var mount, backing unix.Statfs_t
		harness.Must(t, errors.Join(unix.Statfs(m.Dir, &mount), unix.Statfs(m.Vault, &backing)))
		wantEqual(t, "longest name", mount.Namelen, 255)
		wantEqual(t, "capacity", mount.Blocks*uint64(mount.Frsize), backing.Blocks*uint64(backing.Frsize))

		m.User.Sh("mkdir -p d/one d/two; touch d/file").In(m.Dir).Run()
		// Some backing filesystems, such as Btrfs, do not count subdirectories.
		if lstat(t, m.Vault).Nlink > 1 {
			wantEqual(t, "links of a directory", lstat(t, m.Path("d")).Nlink, 4)
			wantEqual(t, "links of the root", lstat(t, m.Dir).Nlink, 3)
		}
		dir := openFile(t, m.Path("d"), os.O_RDONLY)
		harness.Must(t, errors.Join(dir.Sync(), dir.Close()))

		var names []string
		for i := range 300 {
			names = append(names, fmt.Sprintf("%0100d", i))
			harness.WriteFile(t, m.Path("many", names[i]), "")
		}
		acrossRemount(m, func() { wantNames(t, m.Path("many"), names...) })
		m.User.Sh("rm -r many d").In(m.Dir).Run()
		wantEqual(t, "stored entries left", len(storedEntries(t, m.Vault)), 0)
	})
}

// xattrsOf renders all extended attributes of a path, in order.
func xattrsOf(path string) (string, error) {
	buf := make([]byte, 16*kiB)
	n, err := unix.Llistxattr(path, buf)
	if err != nil {
		return "", err
	}
	var pairs []string
	for _, name := range strings.Split(string(buf[:n]), "\x00") {
		if strings.HasPrefix(name, "user.") {
			if n, err = unix.Lgetxattr(path, name, buf); err != nil {
				return "", err
			}
			pairs = append(pairs, fmt.Sprintf("%s=%q", name, buf[:n]))
		}
	}
	slices.Sort(pairs)
	return strings.Join(pairs, " "), nil
}

func TestExtendedAttributes(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("file"), "old")
		harness.Must(t, os.Mkdir(m.Path("dir"), 0o755))
		unsaved := openFile(t, m.Path("unsaved"), os.O_CREATE|os.O_WRONLY)
		write(t, unsaved, harness.Bytes(1, 2*miB))
		for _, name := range []string{"file", "dir", "unsaved", "."} {
			path := m.Path(name)
			set := func(attr, value string, flag int) error { return unix.Setxattr(path, attr, []byte(value), flag) }
			harness.Must(t, errors.Join(set("user.a", "old", unix.XATTR_CREATE), set("user.a", "\x00new", unix.XATTR_REPLACE),
				set("user.empty", "", 0), set("user.gone", "x", 0), unix.Removexattr(path, "user.gone")))
			wantErrno(t, "create again", set("user.a", "x", unix.XATTR_CREATE), unix.EEXIST)
			wantErrno(t, "replace missing", set("user.gone", "x", unix.XATTR_REPLACE), unix.ENODATA)
			wantErrno(t, "remove missing", unix.Removexattr(path, "user.gone"), unix.ENODATA)
			wantErrno(t, "get missing", errorOf(unix.Getxattr(path, "user.gone", nil)), unix.ENODATA)
			wantErrno(t, "short buffer", errorOf(unix.Getxattr(path, "user.a", make([]byte, 1))), unix.ERANGE)
			wantErrno(t, "too large", set("user.big", strings.Repeat("x", 60*kiB), 0), unix.ENOSPC, unix.E2BIG)
		}
		harness.Must(t, unsaved.Close())
		m.Remount()
		m.User.Sh("echo new > file; mv file moved; mv dir moved-dir; echo more >> unsaved").In(m.Dir).Run()
		acrossRemount(m, func() {
			for _, name := range []string{"moved", "moved-dir", "unsaved", "."} {
				got, err := xattrsOf(m.Path(name))
				harness.Must(t, err)
				wantEqual(t, "attributes of "+name, got, `user.a="\x00new" user.empty=""`)
			}
			harness.WantFile(t, m.Path("unsaved"), append(harness.Bytes(1, 2*miB), "more\n"...))
			wantNames(t, m.Path("moved-dir"))
		})

		harness.Must(t, errors.Join(unix.Rmdir(m.Path("moved-dir")), unix.Mkdir(m.Path("moved-dir"), 0o755)))
		got, err := xattrsOf(m.Path("moved-dir"))
		harness.Must(t, err)
		wantEqual(t, "attributes of a new directory", got, "")
	})
}
