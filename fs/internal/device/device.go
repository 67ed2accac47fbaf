// Package device connects a [fuse.RawFileSystem] to the kernel: it mounts,
// reads requests, and writes replies. go-fuse decodes and encodes them.
//
// On Linux the loop that does so is our own, because work on small files is
// bound by the time that a request takes to reach a thread; see readers_linux.go.
// Elsewhere it is go-fuse's.
package device

// RootAlias may stand for the root in the header of a request. go-fuse keeps one
// name in the root for itself, and this is how a request for that gets past it.
const RootAlias = 1 << 63
