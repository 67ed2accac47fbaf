// Package fs mounts a vault through FUSE. It translates between the kernel and
// [blockstore.Vault], and knows nothing of encryption or stored names.
//
// Start at [Mount]. Package internal/device reads each request from the kernel and
// calls the method of the same name on rawFS (attr.go, dir.go, file.go, names.go,
// xattr.go). That method registers with the requestTracker, so that a shutdown
// can wait for it, makes its call on the vault, and turns the error into an errno.
// A request that finds the vault locked by another process is retried (locked.go).
// The kernel's node IDs are the vault's own, so this package keeps no tree.
//
// # Caching
//
// The kernel keeps names and attributes for a second, which is how soon a
// change by a sync tool shows. It keeps a file's pages until an open finds
// that the stored version has changed. An open file never changes from outside:
// a new version gets a new inode. The kernel holds no writes back, so each
// reaches blockstore before it returns, and its error reaches its caller.
//
// File locks are left to the kernel, and so hold among the users of one mount.
package fs
