package blockstore

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/keys"
)

// join makes a user who is a member of r's vault, which is open as v.
func (r *rig) join(v *Vault, userID string) *rig {
	r.t.Helper()
	root := memoryDir(r.t)
	other := &rig{r.t, keys.OpenHomeAt(root + "/home"), r.dir}
	key, err := other.home.Generate(keys.GenerateOptions{UserID: userID, NoPassphrase: true})
	must(r.t, err)
	certificate, err := other.home.Export(r.t.Context(), key.Fingerprint)
	must(r.t, errors.Join(err, os.WriteFile(root+"/cert", certificate, 0o600)))
	_, _, err = v.AddMember(r.t.Context(), root+"/cert", nil)
	must(r.t, err)
	return other
}

// use opens the vault until the test ends.
func (r *rig) use() *Vault {
	r.t.Helper()
	v := r.open(nil)
	r.t.Cleanup(func() { must(r.t, v.Close()) })
	return v
}

func storedPathOf(t *testing.T, v *Vault, at string) string {
	t.Helper()
	d, err := v.Describe(t.Context(), at)
	must(t, err)
	return filepath.Join(v.Dir(), d.Stored)
}

func copyStored(t *testing.T, from, to string) {
	t.Helper()
	data, err := os.ReadFile(from)
	must(t, errors.Join(err, os.MkdirAll(filepath.Dir(to), 0o755), os.WriteFile(to, data, 0o644)))
}

// The host copies a message to names that it has composed, each of which shows
// as the name of the member's file "report_v2".
func TestComposedNamesAreNeverEncryptedLikeAMembers(t *testing.T) {
	r := newRig(t, keys.CreateOptions{HideNames: true})
	v := r.use()
	r.join(v, "B <b@example.org>")
	for _, at := range []string{"report", "report_v2", "joined/x", "saved/x", "merged/x"} {
		must(t, put(v, at, os.O_CREATE, []byte(at)))
	}
	report := storedPathOf(t, v, "report")
	joined := strings.TrimSuffix(filepath.Base(report), ".gpg") + "_v2.gpg"
	dirOf := func(at string) string { return filepath.Dir(storedPathOf(t, v, at+"/x")) }
	oldMerged := dirOf("merged")
	copyStored(t, report, dirOf("joined")+"/"+joined)
	copyStored(t, report, r.dir+"/readable/report_v2.gpg")
	copyStored(t, report, dirOf("saved")+"/report_v2.gpg")
	copyStored(t, report, r.dir+"/../late")
	must(t, put(r.use(), "saved/report_v2", os.O_TRUNC, []byte("report")))

	_, _, err := v.RemoveMember(t.Context(), "b@example.org", nil)
	must(t, err)
	copyStored(t, r.dir+"/../late", oldMerged+"/"+joined)
	copyStored(t, r.dir+"/../late", oldMerged+"/sub/report_v2.gpg")
	_, err = v.Rekey(t.Context(), RekeyOptions{All: true}, nil)
	must(t, err)

	v = r.use()
	members := filepath.Base(storedPathOf(t, v, "report_v2"))
	for _, dir := range []string{"joined", "readable", "saved", "merged", "merged/sub"} {
		wantContent(t, v, dir+"/report_v2", "report")
		stored := filepath.Base(storedPathOf(t, v, dir+"/report_v2"))
		if stored == members || stored == joined || strings.Contains(stored, "report") {
			t.Errorf("%s/report_v2 is stored as %s", dir, stored)
		}
	}
	if checked, err := v.Check(t.Context(), CheckOptions{}, nil); err != nil || len(checked.Problems) > 0 {
		t.Errorf("fsck finds %+v; error: %v", checked.Problems, err)
	}
}

func TestNamesUnderAnOldKeyAreMergedWithoutLoss(t *testing.T) {
	r := newRig(t, keys.CreateOptions{HideNames: true})
	v := r.use()
	r.join(v, "B <b@example.org>")
	long := "a/b/" + strings.Repeat("n", 200)
	for _, at := range []string{long, "a/late"} {
		must(t, put(v, at, os.O_CREATE, []byte("old")))
	}
	before := r.dir + "/../before"
	must(t, os.CopyFS(before, os.DirFS(r.dir)))
	must(t, errors.Join(os.RemoveAll(before+"/.pgpfs"), os.Remove(before+"/.gitattributes")))
	dir, err := v.tree.Resolve("a")
	must(t, errors.Join(err, v.Unlink(NodeID(dir.ID()), "late"), put(v, "new", os.O_CREATE, []byte("new"))))
	inner, err := v.tree.Resolve("a/b")
	must(t, errors.Join(err, v.Rename(Root, "new", NodeID(inner.ID()), filepath.Base(long), Exchange), v.Unlink(Root, "new"))) // not an edit of the old one
	_, _, err = v.RemoveMember(t.Context(), "b@example.org", nil)
	must(t, errors.Join(err, os.CopyFS(r.dir, os.DirFS(before))))

	if report, err := v.Rekey(t.Context(), RekeyOptions{}, nil); err != nil || len(report.Problems) > 0 {
		t.Fatalf("rekey: %+v; error: %v", report.Problems, err)
	}
	var contents []string
	v.tree.Walk(t.Context(), v.tree.Root(), "", tree.Visitor{File: func(_ *inode.Node, at string) {
		content, err := get(v, at)
		must(t, err)
		contents = append(contents, filepath.Dir(at)+" "+string(content))
	}})
	if slices.Sort(contents); !slices.Equal(contents, []string{"a old", "a/b new", "a/b old"}) {
		t.Errorf("the vault holds %q", contents)
	}
}

func TestComposedNameIsNotEncryptedWhenItsOpenFileIsDeleted(t *testing.T) {
	r := newRig(t, keys.CreateOptions{HideNames: true})
	must(t, put(r.use(), "own/file", os.O_CREATE, []byte("old")))
	own := storedPathOf(t, r.use(), "own/file")
	copyStored(t, own, r.dir+"/guess/guess.gpg")
	v := r.use()
	for at, stored := range map[string]string{"own/file": filepath.Dir(own), "guess/guess": r.dir + "/guess"} {
		h, err := openPath(v, at, os.O_WRONLY)
		must(t, err)
		_, err = h.Append([]byte(" and new"))
		must(t, errors.Join(err, os.RemoveAll(stored), h.Close()))
	}
	wantContent(t, v, "own/file", "old and new")
	kept := v.Status().Conflicts
	if len(kept) != 1 || strings.Count(kept[0], "guess.conflict-") != 2 {
		t.Fatalf("the conflict copies are %q", kept)
	}
	wantContent(t, r.use(), kept[0], "old and new")
}
