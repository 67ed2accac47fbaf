package fs

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Only user attributes are kept. Saying "not supported" of the others makes
// ls and cp stop asking for ACLs and security labels.
const statusOtherNamespace = fuse.Status(syscall.ENOTSUP)

func isUserAttr(name string) bool { return strings.HasPrefix(name, "user.") }

func (r *rawFS) xattrs(interrupt <-chan struct{}, in *fuse.InHeader) (map[string][]byte, fuse.Status) {
	if !r.requests.begin() {
		return nil, statusStopped
	}
	defer r.requests.end()
	ctx, done := r.requests.interruptible(interrupt, in.Pid)
	defer done()
	attrs, err := r.vault.Xattrs(ctx, nodeOf(in))
	return attrs, status(err)
}

func (r *rawFS) editXattrs(interrupt <-chan struct{}, in *fuse.InHeader, name string, edit func(attrs map[string][]byte, present bool) error) fuse.Status {
	if !isUserAttr(name) {
		return statusOtherNamespace
	}
	if name == "user." {
		return fuse.EINVAL
	}
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	ctx, done := r.requests.interruptible(interrupt, in.Pid)
	defer done()
	return status(r.vault.EditXattrs(ctx, nodeOf(in), func(attrs map[string][]byte) error {
		_, present := attrs[name]
		return edit(attrs, present)
	}))
}

func replyBytes(dest, value []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

func (r *rawFS) GetXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !isUserAttr(name) {
		return 0, statusOtherNamespace
	}
	attrs, code := r.xattrs(interrupt, in)
	if !code.Ok() {
		return 0, code
	}
	value, present := attrs[name]
	if !present {
		return 0, fuse.ENOATTR
	}
	return replyBytes(dest, value)
}

func (r *rawFS) ListXAttr(interrupt <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	attrs, code := r.xattrs(interrupt, in)
	if !code.Ok() {
		return 0, code
	}
	var list []byte
	for _, name := range slices.Sorted(maps.Keys(attrs)) {
		list = append(append(list, name...), 0)
	}
	return replyBytes(dest, list)
}

func (r *rawFS) SetXAttr(interrupt <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return r.editXattrs(interrupt, &in.InHeader, name, func(attrs map[string][]byte, present bool) error {
		switch {
		case present && in.Flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !present && in.Flags&unix.XATTR_REPLACE != 0:
			return syscall.Errno(fuse.ENOATTR)
		}
		attrs[name] = bytes.Clone(value)
		return nil
	})
}

func (r *rawFS) RemoveXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return r.editXattrs(interrupt, in, name, func(attrs map[string][]byte, present bool) error {
		if !present {
			return syscall.Errno(fuse.ENOATTR)
		}
		delete(attrs, name)
		return nil
	})
}
