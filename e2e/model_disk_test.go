//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// This file has what the model test and the kill loop do to the vault from
// outside: they fill its disk, and take snapshots of it.

// roomySize is more than either test can fill.
const roomySize = 512 * miB

// An elasticDisk is the directory of a tmpfs. Shrinking that has the effect of
// another program's files, and takes no time.
type elasticDisk string

// mountOnElasticDisk mounts a new vault that lies on such a disk.
func (v variant) mountOnElasticDisk(t *testing.T) (*harness.Mount, elasticDisk) {
	t.Helper()
	disk := harness.SmallDisk(t, roomySize)
	// This keeps the disk larger than any file, or a write would fail with EFBIG.
	harness.WriteFile(t, filepath.Join(disk, "other"), make([]byte, 32*miB))
	return v.mountAt(t, filepath.Join(disk, "vault")), elasticDisk(disk)
}

// leave makes the disk full but for free bytes.
func (d elasticDisk) leave(free int) error {
	for {
		var st unix.Statfs_t
		if err := unix.Statfs(string(d), &st); err != nil {
			return err
		}
		// The kernel refuses if the daemon has used more than that in the meantime.
		if err := d.resize(int(st.Blocks-st.Bfree)*int(st.Bsize) + free); !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
}

func (d elasticDisk) makeRoom() error { return d.resize(roomySize) }

func (d elasticDisk) resize(size int) error {
	return unix.Mount("", string(d), "", unix.MS_REMOUNT, fmt.Sprint("size=", size))
}

// A linkedCopy is a snapshot of a vault that is made of hard links, as by cp -al.
type linkedCopy struct {
	dir     string
	digests map[string]string
}

// takeSnapshot does not run cp, since starting a program flushes open files.
func takeSnapshot(vault string) (*linkedCopy, error) {
	dir, err := os.MkdirTemp(filepath.Dir(vault), "snapshot")
	if err != nil {
		return nil, err
	}
	err = filepath.WalkDir(vault, func(path string, d fs.DirEntry, err error) error {
		switch copied := dir + strings.TrimPrefix(path, vault); {
		case err != nil:
		case d.IsDir():
			err = os.MkdirAll(copied, 0o700)
		default:
			err = os.Link(path, copied)
		}
		if errors.Is(err, fs.ErrNotExist) { // the daemon has just finished with it
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	digests, err := digestTree(dir)
	return &linkedCopy{dir, digests}, err
}

// discard removes the snapshot, and returns an error if it had changed.
func (s *linkedCopy) discard() error {
	digests, err := digestTree(s.dir)
	if changed := sameTrees(digests, s.digests); changed != nil {
		err = errors.Join(err, fmt.Errorf("a snapshot has changed: %w", changed))
	}
	return errors.Join(err, os.RemoveAll(s.dir))
}
