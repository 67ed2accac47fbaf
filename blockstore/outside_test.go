package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

func linkPath(t *testing.T, v *Vault, from, name string) {
	t.Helper()
	n, err := v.tree.Resolve(from)
	must(t, err)
	_, err = v.Link(NodeID(n.ID()), Root, name)
	must(t, err)
}

func TestSnapshotCostsNoWalkPerFileAndPinsNoNode(t *testing.T) {
	const files = 100
	r, v := openNew(t)
	outside := memoryDir(t)
	for i := range files {
		name := fmt.Sprint(i)
		must(t, put(v, name, os.O_CREATE, []byte("old")))
		must(t, os.Link(r.dir+"/"+name+".gpg", outside+"/"+name))
	}
	time.Sleep(50 * time.Millisecond) // a walk does not vouch for links as new as itself
	var p probe
	v, calls := r.open(p.hook), 0
	defer v.Close()
	p.set(func(op string, _ int) error {
		if op == "stat" {
			calls++
		}
		return nil
	})
	for i := range files {
		attr, err := v.Lookup(Root, fmt.Sprint(i))
		if must(t, err); attr.Links != 1 {
			t.Fatalf("%d links", attr.Links)
		}
		v.Forget(attr.ID, 1)
	}
	if v.nodes.Len() != 1 {
		t.Errorf("%d nodes are kept", v.nodes.Len())
	}
	for i := range files {
		must(t, v.Rename(Root, fmt.Sprint(i), Root, fmt.Sprint("moved", i), Replace))
		must(t, put(v, fmt.Sprint("moved", i), os.O_TRUNC, []byte("new")))
	}
	if p.set(nil); calls > files*files*3/4 {
		t.Errorf("%d calls of stat for %d files", calls, files)
	}
}

func TestLinkByAnotherProcessIsKeptBesideASnapshot(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "a", os.O_CREATE, []byte("old")))
	snapshot := memoryDir(t) + "/a"
	must(t, os.Link(r.dir+"/a.gpg", snapshot))
	wantContent(t, v, "a", "old")

	time.Sleep(20 * time.Millisecond) // for a new ctime: the number of links stays the same
	must(t, errors.Join(os.Remove(snapshot), os.Link(r.dir+"/a.gpg", r.dir+"/b.gpg")))
	must(t, put(v, "a", os.O_TRUNC, []byte("new")))
	wantContent(t, v, "b", "new")
}

// The first release overwrote a file with several names in place.
func TestTornFileIsRecoveredWithoutChangingItsSnapshot(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "a", os.O_CREATE, noise(1, 5000)))
	linkPath(t, v, "a", "b")
	old, err := os.ReadFile(r.dir + "/a.gpg")
	must(t, err)
	must(t, put(v, "a", os.O_TRUNC, noise(2, 5000)))
	next, err := os.ReadFile(r.dir + "/a.gpg")
	must(t, err)
	torn, snapshot := slices.Concat(next[:2000], old[2000:]), memoryDir(t)+"/a"
	intent := workdir.File{Machine: v.work.MachineID(), Process: "dead", Tag: fmt.Sprintf("1-%x", message.HashHeader(old)), Role: workdir.Intent}
	must(t, errors.Join(os.WriteFile(r.dir+"/a.gpg", torn, 0), os.Link(r.dir+"/a.gpg", snapshot), os.WriteFile(r.dir+"/"+workdir.Path+"/"+intent.Name(), next, 0o644)))

	recovered := r.open(nil)
	defer recovered.Close()
	wantContent(t, recovered, "a", string(noise(2, 5000)))
	if direntOf(t, r.dir+"/a.gpg") != direntOf(t, r.dir+"/b.gpg") {
		t.Error("its names have parted")
	}
	if now, err := os.ReadFile(snapshot); err != nil || !bytes.Equal(now, torn) {
		t.Errorf("the snapshot has changed; error: %v", err)
	}
}

func TestPassingErrorIsNotRemembered(t *testing.T) {
	r := newRig(t, keys.CreateOptions{HideNames: true})
	v, long := r.open(nil), strings.Repeat("l", 200)
	must(t, put(v, long, os.O_CREATE, []byte("ten bytes!")))
	_, err := v.Symlink(Root, "link", "target", Owner(inode.ProcessOwner()))
	must(t, errors.Join(err, v.Close()))
	look := func(v *Vault) string {
		listed, _, listErr := v.List(Root)
		file, fileErr := v.Lookup(Root, long)
		link, linkErr := v.Lookup(Root, "link")
		return fmt.Sprint(len(listed), file.Size, link.Size, link.Mode&syscall.S_IFMT == syscall.S_IFLNK, errors.Join(listErr, fileErr, linkErr))
	}
	for _, fault := range []error{syscall.EMFILE, syscall.EIO, syscall.ENOMEM} {
		for nth, failed := 0, true; failed; nth++ {
			var p probe
			v, calls := r.open(p.hook), 0
			failed = false
			p.set(func(string, int) error {
				if calls++; calls > nth {
					failed = true
					return fault
				}
				return nil
			})
			look(v)
			p.set(nil)
			if got, want := look(v), "2 10 6 true <nil>"; got != want {
				t.Errorf("after %v from call %d on: %s, want %s", fault, nth, got, want)
			}
			must(t, v.Close())
		}
	}
}
