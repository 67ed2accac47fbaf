package blockstore

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"testing"

	"pgpfs/blockstore/internal/inode"
)

func TestExportLeavesExistingEntriesAlone(t *testing.T) {
	r, v := openNew(t)
	must(t, errors.Join(put(v, ".ssh/new", os.O_CREATE, []byte("new")), put(v, "secret", os.O_CREATE, []byte("the vault's"))))
	must(t, os.Chmod(r.dir+"/.ssh", 0o777))
	n, err := v.tree.Resolve("secret")
	must(t, err)
	for _, name := range []string{"second", "third"} {
		_, err = v.Link(NodeID(n.ID()), Root, name)
		must(t, err)
	}
	dest := memoryDir(t)
	must(t, errors.Join(os.Mkdir(dest+"/.ssh", 0o700), os.WriteFile(dest+"/second", []byte("the user's"), 0o600)))
	must(t, errors.Join(os.Link(dest+"/second", dest+"/secret"), os.Chmod(r.dir, 0o777)))

	report, err := v.Export(t.Context(), dest, ExportOptions{}, nil)
	if must(t, err); len(report.Problems) != 2 {
		t.Errorf("the problems are %+v", report.Problems)
	}
	for _, dir := range []string{dest, dest + "/.ssh"} {
		if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
			t.Errorf("%s is now %v; error: %v", dir, info, err)
		}
	}
	for name, want := range map[string]string{".ssh/new": "new", "second": "the user's", "third": "the vault's"} {
		if got, err := os.ReadFile(dest + "/" + name); err != nil || string(got) != want {
			t.Errorf("%s holds %q, want %q; error: %v", name, got, want, err)
		}
	}
}

func TestExportKeepsDevicesAndSocketsPrivate(t *testing.T) {
	r, v := openNew(t)
	formats := map[string]uint32{"socket": syscall.S_IFSOCK}
	if syscall.Mknod(r.dir+"/../probe", syscall.S_IFBLK, 1<<8) == nil {
		formats["block"], formats["char"] = syscall.S_IFBLK, syscall.S_IFCHR
	}
	for name, format := range formats {
		_, err := v.Mknod(Root, name, format|0o600, 1<<8, Owner(inode.ProcessOwner()))
		must(t, errors.Join(err, os.Chmod(r.dir+"/"+name+".gpg", 0o666)))
		_ = os.Chown(r.dir+"/"+name+".gpg", 1234, 1234) // only root can
	}
	dest := memoryDir(t)
	report, err := v.Export(t.Context(), dest, ExportOptions{}, nil)
	if must(t, err); len(report.Notes) != len(formats) {
		t.Errorf("the report is %+v", report)
	}
	for name := range formats {
		info, err := os.Stat(dest + "/" + name)
		if must(t, err); info.Mode()&fs.ModePerm != 0o600 || info.Sys().(*syscall.Stat_t).Uid != Owner(inode.ProcessOwner()).UID {
			t.Errorf("%s is exported as %+v", name, info.Sys())
		}
	}
}
