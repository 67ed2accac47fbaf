// Package mounts answers questions about mounted filesystems without sending
// them a request, which would hang or fail on a mount in trouble.
//
// Read parses the kernel's mount table, which holds resolved paths. Resolve
// turns a path that the user gave into that form, so that it can be looked up.
package mounts

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Mount is one row of the kernel's mount table.
type Mount struct {
	Dir      string
	Source   string // the vault, for a pgpfs mount
	Device   string // tells apart the mounts that exist at one time
	Owner    int    // who made a FUSE mount
	ReadOnly bool
	Pgpfs    bool
}

// Table lists mounts, each after those that it covers.
type Table []Mount

// At returns the topmost mount on the resolved path dir.
func (t Table) At(dir string) (Mount, bool) {
	for _, m := range slices.Backward(t) {
		if m.Dir == dir {
			return m, true
		}
	}
	return Mount{}, false
}

// Containing returns the pgpfs mount that the resolved path lies in, and the path
// from the root of that mount.
func (t Table) Containing(path string) (m Mount, rel string, ok bool) {
	for dir := path; ; dir = filepath.Dir(dir) {
		if m, ok := t.At(dir); ok {
			rel, _ := Within(dir, path)
			return m, rel, m.Pgpfs
		}
		if dir == filepath.Dir(dir) {
			return Mount{}, "", false
		}
	}
}

// Stale reports whether the process that served m is gone. It is the one call
// here that sends the filesystem a request. It uses statfs, because the kernel
// could answer stat from its cache.
func (m Mount) Stale() bool {
	err := syscall.Statfs(m.Dir, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED) || errors.Is(err, syscall.ENXIO)
}

// Within returns path relative to dir if it is dir or lies beneath it.
func Within(dir, path string) (rel string, ok bool) {
	rel, err := filepath.Rel(dir, path)
	return rel, err == nil && filepath.IsLocal(rel)
}

// maxLinks is the kernel's limit on symbolic links in one path.
const maxLinks = 40

// Resolve makes path absolute and follows its symbolic links. Unlike
// filepath.EvalSymlinks it works on a path that does not exist yet, and on the
// root of a stale mount.
func Resolve(path string) (string, error) {
	done := "/"
	if !filepath.IsAbs(path) {
		var err error
		if done, err = syscall.Getwd(); err != nil {
			return "", os.NewSyscallError("getwd", err)
		}
	}
	todo := strings.Split(path, "/")
	for links := 0; len(todo) > 0; {
		next := filepath.Join(done, todo[0])
		todo = todo[1:]
		target, err := os.Readlink(next)
		if err != nil {
			done = next
			continue
		}
		if links++; links > maxLinks {
			return "", &os.PathError{Op: "resolve", Path: path, Err: syscall.ELOOP}
		}
		if filepath.IsAbs(target) {
			done = "/"
		}
		todo = append(strings.Split(target, "/"), todo...)
	}
	return done, nil
}

// Absolute makes path absolute and clean, but keeps its symbolic links, because
// a vault is also pinned under the path by which it was named. Only links before
// a ".." are followed, since the result would otherwise be a different place.
func Absolute(path string) (string, error) {
	i := strings.LastIndex("/"+path+"/", "/../")
	if i < 0 {
		return filepath.Abs(path)
	}
	head, err := Resolve(path[:i+len("..")])
	return filepath.Join(head, path[i+len(".."):]), err
}

// Process is a program that uses a mount.
type Process struct {
	PID  int
	Name string
}
