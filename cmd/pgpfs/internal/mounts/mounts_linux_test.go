package mounts

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

const mountinfo = `21 1 254:0 / / rw,relatime shared:1 - ext4 /dev/vda rw
40 21 0:35 / /a\040-\040b\012 ro,nosuid,nodev shared:7 master:2 - fuse.pgpfs /v\134040\043 ro,user_id=1000,group_id=1000
41 21 0:36 / /m rw - fuse.pgpfs /v rw,user_id=0
42 41 0:37 / /m/tmp rw - tmpfs  rw
43 21 0:36 /sub /bind rw - fuse.pgpfs /v rw,user_id=0
`

func TestParse(t *testing.T) {
	want := Table{
		{Dir: "/", Source: "/dev/vda", Device: "254:0"},
		{Dir: "/a - b\n", Source: `/v\040#`, Device: "0:35", Owner: 1000, ReadOnly: true, Pgpfs: true},
		{Dir: "/m", Source: "/v", Device: "0:36", Pgpfs: true},
		{Dir: "/m/tmp", Device: "0:37"},
		{Dir: "/bind", Source: "/v", Device: "0:36"},
	}
	if got := parse(mountinfo); !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(mountinfo, "/m/x")
	f.Fuzz(func(t *testing.T, text, path string) {
		if m, _, ok := parse(text).Containing(path); ok && !m.Pgpfs {
			t.Errorf("%q is held by a foreign mount", path)
		}
	})
}

func TestHolding(t *testing.T) {
	for path, want := range map[string]string{"/m": ".", "/m/a/b": "a/b", "/mm": "", "/m/tmp/x": "", "/bind/x": ""} {
		if _, rel, ok := parse(mountinfo).Containing(path); ok != (want != "") || ok && rel != want {
			t.Errorf("Containing(%q) = %q, %v; want %q", path, rel, ok, want)
		}
	}
}

func TestResolve(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	if err := errors.Join(os.MkdirAll("a/b", 0o700), os.Symlink("a/b", "rel"), os.Symlink(dir+"/rel", "abs"), os.Symlink("loop", "loop")); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"rel/": "a/b", "abs/new/x": "a/b/new/x", "rel/..": "a", dir + "//./a": "a"} {
		if got, err := Resolve(path); err != nil || got != filepath.Join(dir, want) {
			t.Errorf("Resolve(%q) = %q, %v; want %q", path, got, err, want)
		}
	}
	if _, err := Resolve("loop"); !errors.Is(err, syscall.ELOOP) {
		t.Errorf("a loop gave %v", err)
	}
}
