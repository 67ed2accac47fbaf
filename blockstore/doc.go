// Package blockstore presents a vault as a tree of plaintext files. The mount
// and the commands that work without one both use it. docs/format.md specifies
// what it stores, and docs/durability.md in what order.
//
// Start at [Open]. Whole-tree operations such as [Vault.Export], [Vault.Check]
// and [Vault.Rekey] take paths. The calls that a filesystem needs, from
// [Vault.Lookup] on, name entries by [NodeID] and return errors that wrap a
// [syscall.Errno]; they leave permission checks to the caller.
//
// This package opens and closes the parts in internal/ (vault.go), and gives their
// operations a stable API. docs/architecture.md says what each part does.
package blockstore
