// Package fs mounts a vault through FUSE. It translates between the kernel and
// [blockstore.Vault], and knows nothing of encryption or stored names.
//
// Start at [Mount].
//
// # Caching
//
// The kernel keeps names and attributes for a second, which is how soon a
// change by a sync tool shows. It keeps a file's pages until an open finds
// that the stored version has changed. An open file never changes from outside:
// a new version gets a new inode. Writes are not cached, so each reaches the
// vault before it returns and its error reaches its caller.
//
// File locks are left to the kernel, and so hold among the users of one mount.
package fs
