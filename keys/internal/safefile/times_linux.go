package safefile

import "golang.org/x/sys/unix"

const zfsMagic = 0x2fc12fc1

// keepsDirectoryTimes reports whether path is on a filesystem known to stamp a
// directory at every change. FAT, FUSE and network filesystems may not.
func keepsDirectoryTimes(path string) bool {
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil {
		return false
	}
	switch uint32(st.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic:
		return true
	}
	return false
}
