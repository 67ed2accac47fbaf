package blockstore

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

func openNew(t *testing.T) (*rig, *Vault) {
	t.Helper()
	r := newRig(t, keys.CreateOptions{})
	v := r.open(nil)
	t.Cleanup(func() { must(t, v.Close()) })
	return r, v
}

func wantContent(t *testing.T, v *Vault, at, want string) {
	t.Helper()
	if got, err := get(v, at); err != nil || string(got) != want {
		t.Errorf("%s holds %.40q, want %.40q; error: %v", at, got, want, err)
	}
}

func TestPlantedIntentIsNotPassedOn(t *testing.T) {
	for name, change := range map[string]func(*openpgp.Label){
		"another vault's file": func(l *openpgp.Label) { l.Vault[0]++ },
		"key material":         func(l *openpgp.Label) { l.Kind = openpgp.Secret },
	} {
		t.Run(name, func(t *testing.T) {
			r, v := openNew(t)
			to, err := v.members.AudienceOf(v.tree.Root())
			must(t, err)
			b := message.Spec{Audience: to, Label: openpgp.Label{Vault: to.Roster.VaultID}}
			change(&b.Label)
			m, err := v.messages.Compose(b, strings.NewReader("not for the members"))
			must(t, err)
			defer m.Close()
			must(t, v.work.CopyIn(m.File, m.Info, workdir.File{Machine: v.work.MachineID(), Process: "dead", Tag: "1", Role: workdir.Intent}))

			next := r.open(nil)
			defer next.Close()
			if entries, _, err := next.List(Root); err != nil || len(entries) > 0 || len(next.recovered) != 1 || next.recovered[0].Repaired {
				t.Errorf("the vault lists %q after %+v; error: %v", entries, next.recovered, err)
			}
		})
	}
}

func TestEditWithoutAHandleLeavesTheCacheCold(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "f", os.O_CREATE, []byte("cached")))
	other := r.open(nil)
	must(t, errors.Join(put(other, "f", os.O_TRUNC, []byte("latest")), other.Close()))

	n, err := v.tree.Resolve("f")
	must(t, err)
	must(t, v.EditXattrs(t.Context(), NodeID(n.ID()), func(attrs map[string][]byte) error {
		attrs["user.a"] = nil
		return nil
	}))
	for _, wantWarm := range []bool{false, true} {
		h, err := openPath(v, "f", os.O_RDONLY)
		must(t, err)
		if must(t, h.Close()); h.Warm() != wantWarm {
			t.Errorf("warm: %v, want %v", h.Warm(), wantWarm)
		}
	}
}

func TestSparseOverwriteThatCannotFitKeepsTheOldVersion(t *testing.T) {
	_, v := openNew(t)
	must(t, put(v, "f", os.O_CREATE, []byte("whole")))
	h, err := openPath(v, "f", os.O_WRONLY|os.O_TRUNC)
	must(t, err)
	_, err = h.Append([]byte("part"))
	must(t, err)
	_, err = h.WriteAt([]byte("rest"), 1<<60)
	if flushErr := h.Flush(nil); !errors.Is(err, syscall.EFBIG) || !errors.Is(flushErr, syscall.EFBIG) {
		t.Errorf("write: %v; flush: %v", err, flushErr)
	}
	_ = h.Close()
	wantContent(t, v, "f", "whole")
}

func TestSyncCoversARenamedAncestor(t *testing.T) {
	r := newRig(t, keys.CreateOptions{})
	var p probe
	v, d := r.open(p.hook), readDisk(t, r.dir)
	p.set(func(op string, fd int) error {
		d.observe(op, fd)
		return nil
	})
	createAndSync := func(at string) {
		h, err := openPath(v, at, os.O_CREATE)
		must(t, err)
		must(t, errors.Join(h.Sync(), h.Close()))
	}
	createAndSync("a/b/f")
	must(t, v.Rename(Root, "a", Root, "c", Replace))
	createAndSync("c/b/g")
	for _, im := range d.images() {
		if im.files["c/b/g.gpg"] == 0 {
			t.Errorf("the file is gone after %s", im.cause)
		}
	}
	must(t, v.Close())
}

func TestRemovedFileWithALinkOutsideIsReleased(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "f", os.O_CREATE, []byte("old")))
	must(t, os.Link(r.dir+"/f.gpg", r.dir+"/../snapshot"))
	h, err := openPath(v, "f", os.O_WRONLY)
	must(t, err)
	must(t, v.Unlink(Root, "f"))
	_, err = h.Append([]byte("new"))
	must(t, errors.Join(err, h.Close()))
	if open := v.nodes.OpenNodes(); len(open) > 0 {
		t.Errorf("%d files are still open", len(open))
	}
}

func TestSidecarGoesWithTheLastEntryThatNeedsIt(t *testing.T) {
	r, v := openNew(t)
	file, dir := strings.Repeat("f", 255), strings.Repeat("d", 251)+".gpg"
	must(t, errors.Join(put(v, file, os.O_CREATE, []byte("file")), put(v, dir+"/x", os.O_CREATE, []byte("inner"))))
	must(t, v.Rename(Root, dir, Root, file, Exchange))
	must(t, v.Rename(Root, dir, Root, file, Exchange))
	if entries, _, err := v.List(Root); err != nil || len(entries) != 2 {
		t.Fatalf("the vault lists %q; error: %v", entries, err)
	}
	countSidecars := func() (n int) {
		for name := range readDisk(t, r.dir).images()[0].files {
			n += strings.Count(name, ".pgpfs-name-")
		}
		return n
	}
	before := countSidecars()
	must(t, v.Unlink(Root, file))
	if after := countSidecars(); before != 2 || after != 1 {
		t.Errorf("%d sidecars, then %d", before, after)
	}
}

func TestExportDropsSetuid(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "program", os.O_CREATE, []byte("#!/bin/sh")))
	must(t, syscall.Chmod(r.dir+"/program.gpg", 0o6755))
	dest := t.TempDir()
	report, err := v.Export(t.Context(), dest, ExportOptions{}, nil)
	must(t, err)
	if info, err := os.Stat(dest + "/program"); err != nil || info.Mode() != 0o755 || len(report.Notes) != 1 {
		t.Errorf("exported as %v with the notes %+v; error: %v", info, report.Notes, err)
	}
}
