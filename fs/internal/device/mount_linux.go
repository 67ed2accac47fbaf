package device

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// mountFlags are the options that mount(2) takes as bits.
var mountFlags = map[string]uintptr{"ro": unix.MS_RDONLY, "nosuid": unix.MS_NOSUID, "nodev": unix.MS_NODEV, "noexec": unix.MS_NOEXEC}

// open mounts dir and returns its descriptor of /dev/fuse, which no child
// inherits: a gpg-agent that held it would keep a dead mount hanging.
func open(dir string, o *fuse.MountOptions) (int, error) {
	options := append([]string{fmt.Sprint("max_read=", o.MaxWrite)}, o.Options...)
	if o.AllowOther {
		options = append(options, "allow_other")
	}
	if !o.DirectMount {
		return openByHelper(dir, o, options)
	}
	fd, err := openDirectly(dir, o, options)
	if err == nil {
		return fd, nil
	}
	fd, helperErr := openByHelper(dir, o, options) // root in a container may still lack the right
	if helperErr != nil {
		return -1, errors.Join(err, helperErr)
	}
	return fd, nil
}

func openDirectly(dir string, o *fuse.MountOptions, options []string) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, &os.PathError{Op: "open", Path: "/dev/fuse", Err: err}
	}
	var flags uintptr
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d", fd, unix.S_IFDIR, os.Geteuid(), os.Getegid())
	for _, option := range options {
		if flag, ok := mountFlags[option]; ok {
			flags |= flag
		} else {
			data += "," + option
		}
	}
	if err := unix.Mount(o.FsName, dir, "fuse."+o.Name, flags, data); err != nil {
		_ = unix.Close(fd)
		return -1, os.NewSyscallError("mount", err)
	}
	return fd, nil
}

// openByHelper has fusermount mount dir, and send the descriptor over a socket.
func openByHelper(dir string, o *fuse.MountOptions, options []string) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0]) //nolint:errcheck // it is only read
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	defer theirs.Close()

	source := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(o.FsName)
	cmd := Helper("-o", strings.Join(options, ",")+",subtype="+o.Name+",fsname="+source, "--", dir)
	cmd.Env, cmd.ExtraFiles = append(cmd.Env, "_FUSE_COMMFD=3"), []*os.File{theirs}
	if output, err := cmd.CombinedOutput(); err != nil {
		return -1, fmt.Errorf("%w: %s", err, bytes.TrimSpace(output))
	}

	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return -1, fmt.Errorf("%s sent no descriptor: %w", cmd.Path, err)
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, fmt.Errorf("%s sent no descriptor", cmd.Path)
}

// Helper returns a command that runs fusermount, with its messages in English.
func Helper(args ...string) *exec.Cmd {
	path := "fusermount3"
	for _, name := range []string{path, "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if found, err := exec.LookPath(name); err == nil {
			path = found
			break
		}
	}
	cmd := exec.Command(path, args...)
	cmd.Env = []string{"LC_ALL=C"}
	return cmd
}
