// Package blockstore presents a vault as a tree of plaintext files. The mount
// and the commands that work without one both use it. docs/format.md specifies
// what it stores, and docs/durability.md in what order.
//
// Start at [Open]. Whole-tree operations such as [Vault.Export], [Vault.Check]
// and [Vault.Rekey] take paths. The calls that a filesystem needs, from
// [Vault.Lookup] on, name entries by [NodeID] and return errors that wrap a
// [syscall.Errno]; they leave permission checks to the caller.
//
// A write goes from [Handle.WriteAt] (handle.go) to the open file's state
// (file.go), which keeps it in an overlay or streams it into a draft
// (draft.go). A close or fsync saves the file (save.go): into its journal
// (journal.go), or as a new message that takes the old one's place (install.go).
//
// Locks are taken in this order: file.mu, Vault.writers (which also excludes
// other processes), Vault.namespace, tree.mu. Nothing slow happens under the last three.
package blockstore
