package blockstore

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgpfs/blockstore/internal/workdir"
)

// A disk models what a power cut leaves of a vault: for each file the content
// at its last sync, and for each directory the entries at its last sync. Of
// what came later, any part may have been stored too.
type disk struct {
	t    testing.TB
	root string
	data map[uint64][]byte
	dirs map[uint64]dirents
}

type dirents map[string]dirent

type dirent struct {
	inode uint64
	isDir bool
}

func direntOf(t testing.TB, at string) dirent {
	t.Helper()
	var st syscall.Stat_t
	must(t, syscall.Stat(at, &st))
	return dirent{st.Ino, st.Mode&syscall.S_IFMT == syscall.S_IFDIR}
}

// readDisk returns a disk on which all that is now in root is durable.
func readDisk(t testing.TB, root string) *disk {
	t.Helper()
	d := &disk{t, root, map[uint64][]byte{}, map[uint64]dirents{}}
	d.sync(root, true)
	return d
}

func (d *disk) sync(at string, recursive bool) {
	self := direntOf(d.t, at)
	if !self.isDir {
		data, err := os.ReadFile(at)
		must(d.t, err)
		d.data[self.inode] = data
		return
	}
	entries, err := os.ReadDir(at)
	must(d.t, err)
	d.dirs[self.inode] = dirents{}
	for _, e := range entries {
		d.dirs[self.inode][e.Name()] = direntOf(d.t, at+"/"+e.Name())
		if recursive {
			d.sync(at+"/"+e.Name(), true)
		}
	}
}

// observe applies a call that is about to succeed.
func (d *disk) observe(op string, fd int) {
	switch op {
	case "sync":
		d.sync(fmt.Sprintf("/proc/self/fd/%d", fd), false)
	case "syncfs":
		d.sync(d.root, true)
	}
}

// An image is a vault as some crash left it.
type image struct {
	cause string
	files map[string]uint64 // path to inode; 0 for a directory
	data  map[uint64][]byte
}

const killed = "a kill"

// images returns the vault after a kill, and after various power cuts.
func (d *disk) images() []image {
	now := readDisk(d.t, d.root)
	isWork := func(dir string) bool { return strings.HasPrefix(dir, workdir.ControlDir) }
	keepsNames := map[string]func(dir string) bool{
		"all":      func(string) bool { return true },
		"no":       func(string) bool { return false },
		"work":     isWork,
		"the tree": func(dir string) bool { return !isWork(dir) },
	}
	keepsData := map[string]func(synced, current []byte) []byte{
		"all": func(_, current []byte) []byte { return current },
		"no":  func(synced, _ []byte) []byte { return synced },
		"early": func(synced, current []byte) []byte {
			torn := make([]byte, len(current))
			copy(torn, synced)
			copy(torn, current[:len(current)/2])
			return torn
		},
		"late": func(synced, current []byte) []byte {
			torn := make([]byte, len(current))
			copy(torn, synced)
			copy(torn[len(torn)/2:], current[len(torn)/2:])
			return torn
		},
	}
	images := []image{d.image(killed, now, keepsNames["all"], keepsData["all"])}
	for _, names := range slices.Sorted(maps.Keys(keepsNames)) {
		for _, data := range slices.Sorted(maps.Keys(keepsData)) {
			cause := fmt.Sprintf("a power cut that kept %s new names and %s new data", names, data)
			images = append(images, d.image(cause, now, keepsNames[names], keepsData[data]))
		}
	}
	return images
}

func (d *disk) image(cause string, now *disk, keepsNames func(string) bool, keep func(synced, current []byte) []byte) image {
	im := image{cause, map[string]uint64{}, map[uint64][]byte{}}
	var walk func(dir string, inode uint64)
	walk = func(dir string, inode uint64) {
		entries := d.dirs[inode]
		if keepsNames(dir) {
			entries = now.dirs[inode]
		}
		for name, e := range entries {
			at := path.Join(dir, name)
			if e.isDir {
				im.files[at] = 0
				walk(at, e.inode)
				continue
			}
			im.files[at], im.data[e.inode] = e.inode, d.data[e.inode]
			if current, ok := now.data[e.inode]; ok && !bytes.Equal(current, d.data[e.inode]) {
				im.data[e.inode] = keep(d.data[e.inode], current)
			}
		}
	}
	walk("", direntOf(d.t, d.root).inode)
	return im
}

func (im image) digest() [sha256.Size]byte {
	var summary []byte
	for _, at := range slices.Sorted(maps.Keys(im.files)) {
		summary = fmt.Appendln(summary, at, im.files[at], crc32.ChecksumIEEE(im.data[im.files[at]]))
	}
	return sha256.Sum256(summary)
}

// restore makes the folder root hold exactly the image.
func (im image) restore(t testing.TB, root string) {
	t.Helper()
	must(t, os.RemoveAll(root))
	must(t, os.Mkdir(root, 0o700))
	first := map[uint64]string{}
	for _, at := range slices.Sorted(maps.Keys(im.files)) {
		switch inode, full := im.files[at], root+"/"+at; {
		case inode == 0:
			must(t, os.Mkdir(full, 0o700))
		case first[inode] != "":
			must(t, os.Link(first[inode], full))
		default:
			first[inode] = full
			must(t, os.WriteFile(full, im.data[inode], 0o600))
		}
	}
}
