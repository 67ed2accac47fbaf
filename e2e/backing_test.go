//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// A limitedDisk is a backing store that lacks something that ext4 has.
type limitedDisk struct {
	dir string
	// settle waits for writes that are still on their way. A caching rclone 1.60
	// loses track of a file that is renamed, or whose directory is, just then.
	settle func()
}

// exFATDisk mounts a new exFAT filesystem from a loop device.
func exFATDisk(t *testing.T) limitedDisk {
	t.Helper()
	harness.NeedRoot(t, "sets up a loop device")
	admin := harness.NewUser(t, "Admin")
	image, dir := admin.NewFile("image", ""), admin.NewDir("exfat")
	harness.Must(t, os.Truncate(image, 128*miB))
	admin.Command("mkfs.exfat", image).Run()
	device := strings.TrimSpace(admin.Command("losetup", "--find", "--show", image).Run().Stdout)
	// A device that is in use is released when its last user closes it.
	defer admin.Command("losetup", "--detach", device).Run()
	admin.Command("mount.exfat-fuse", device, dir).Run()
	t.Cleanup(func() { harness.Detach(dir) })
	return limitedDisk{dir, func() {}}
}

// rcloneDisk serves a local directory through rclone, as it would a bucket.
func rcloneDisk(t *testing.T, flags ...string) limitedDisk {
	t.Helper()
	harness.NeedFUSE(t)
	admin := harness.NewUser(t, "Admin")
	bucket, dir := admin.NewDir("bucket"), admin.NewDir("rclone")
	rclone := admin.Command("rclone", "mount", bucket, dir).Args(flags...).Start()
	t.Cleanup(func() {
		harness.Detach(dir)
		if t.Failed() {
			t.Logf("rclone's log:\n%s", rclone.Stderr())
		}
	})
	harness.Eventually(t, func() error {
		if !harness.Mounted(dir) {
			return fmt.Errorf("rclone has not mounted: %s", rclone.Stderr())
		}
		return nil
	})
	// Only sizes are compared, because opening a file puts its upload off.
	list := func(root string) []byte {
		return []byte(admin.Sh(`find "$1" -type f -printf '%P %s\n' | sort`, root).Run().Stdout)
	}
	return limitedDisk{dir, func() {
		harness.Eventually(t, func() error { return harness.Same(list(bucket), list(dir)) })
	}}
}

func TestLimitedBackingStores(t *testing.T) {
	t.Parallel()
	for name, mountDisk := range map[string]func(*testing.T) limitedDisk{
		"exFAT":  exFATDisk,
		"rclone": func(t *testing.T) limitedDisk { return rcloneDisk(t) },
		"rclone-cached": func(t *testing.T) limitedDisk {
			return rcloneDisk(t, "--vfs-cache-mode", "writes")
		},
	} {
		t.Run(name, func(t *testing.T) {
			forVariants(t, nameVariants, func(t *testing.T, v variant) {
				disk := mountDisk(t)
				m := v.mountAt(t, filepath.Join(disk.dir, "vault"))
				tryEverydayWork(t, m, disk)
				tryLookalikeNames(t, m)
				m.User.Pgpfs("member", "add", m.Vault, harness.NewUser(t, "B").WithKey().Cert()).Run()
				disk.settle()
				m.User.Pgpfs("member", "remove", m.Vault, "b@example.org").Run()
				disk.settle()
				harness.AwaitFile(t, m.Path("moved/small"), "new and more")
				wantSound(t, m)
			})
		})
	}
}

func tryEverydayWork(t *testing.T, m *harness.Mount, disk limitedDisk) {
	t.Helper()
	long, large := strings.Repeat("n", 255), harness.Bytes(1, 3*miB)
	harness.WriteFile(t, m.Path("d/large"), large)
	harness.WriteFile(t, m.Path("d", long), "long")
	m.User.Sh(`printf old > d/small; printf new > d/t; mv d/t d/small; printf ' and more' >> d/small
		ln -s small d/link; : > d/empty; chmod 600 d/empty; cp -p d/small d/gone; rm d/gone
		mkdir e; rmdir e`).In(m.Dir).Run()
	disk.settle()
	harness.Must(t, os.Rename(m.Path("d"), m.Path("moved")))

	f := openFile(t, m.Path("moved/large"), os.O_RDWR)
	for _, off := range []int{2 * miB, 10} {
		writeAt(t, f, "edit", off)
		copy(large[off:], "edit")
		harness.Must(t, f.Sync())
	}
	wantContent(t, f, large)
	m.Kill()
	_ = f.Close()
	m.Start()

	acrossRemount(m, func() {
		wantNames(t, m.Path("moved"), "empty", "large", "link", "small", long)
		harness.WantFile(t, m.Path("moved/link"), "new and more")
		harness.WantFile(t, m.Path("moved/large"), large)
		harness.WantFile(t, m.Path("moved/empty"), "")
		harness.WantFile(t, m.Path("moved", long), "long")
	})

	// Where there are no hard links, link must fail rather than copy.
	if os.Link(m.Path("moved/empty"), m.Path("alias")) == nil {
		harness.WriteFile(t, m.Path("alias"), "shared")
		harness.WantFile(t, m.Path("moved/empty"), "shared")
	}
}

// tryLookalikeNames makes names that a backing store may take for one another.
// Any but the first may be refused, but none may replace or merge with another.
func tryLookalikeNames(t *testing.T, m *harness.Mount) {
	t.Helper()
	harness.WriteFile(t, m.Path("case/name"), "name")
	harness.WriteFile(t, m.Path("case/dir/name"), "dir/name")
	made := []string{"name", "dir/name"}
	wantErrno(t, "opening in another case", errorOf(os.ReadFile(m.Path("case/Name"))), unix.ENOENT)
	wantErrno(t, "removing in another case", unix.Unlink(m.Path("case/nAme")), unix.ENOENT)

	if os.WriteFile(m.Path("case/NAME"), []byte("NAME"), 0o644) == nil {
		made = append(made, "NAME")
	}
	harness.WriteFile(t, m.Path("source"), "naME")
	if os.Rename(m.Path("source"), m.Path("case/naME")) == nil {
		made = append(made, "naME")
	}
	for _, dir := range []string{"DIR", "dir.", "name.GPG"} {
		if os.Mkdir(m.Path("case", dir), 0o755) == nil {
			harness.WriteFile(t, m.Path("case", dir, "name"), dir+"/name")
			made = append(made, dir+"/name")
		}
	}
	acrossRemount(m, func() {
		for _, name := range made {
			harness.WantFile(t, m.Path("case", name), name)
		}
		wantEqual(t, "number of names", len(namesIn(t, m.Path("case"))), len(made))
	})

	harness.WriteFile(t, m.Path("recase/lower"), "content")
	harness.Must(t, os.Rename(m.Path("recase/lower"), m.Path("recase/LOWER")))
	acrossRemount(m, func() {
		wantNames(t, m.Path("recase"), "LOWER")
		harness.WantFile(t, m.Path("recase/LOWER"), "content")
	})
}

func TestVaultOnReadOnlyMedia(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := smallDisk(t, 8*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		harness.WriteFile(t, m.Path("d/x"), "content")
		m.Unmount()
		harness.Must(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
		m.Start()
		m.AwaitLog("read-only")
		wantReadOnly(t, m)
		wantSound(t, m)
	})
}
