// Package device connects a [fuse.RawFileSystem] to the kernel: it mounts,
// reads requests, and writes replies. go-fuse decodes and encodes them.
//
// On Linux this package reads /dev/fuse itself, because work on small files is
// bound by the time that a request takes to reach a thread. A pool of reader
// goroutines (readers_linux.go) hands each request to go-fuse's ProtocolServer,
// which go-fuse marks as experimental (request_linux.go). On other systems
// go-fuse's own server does all of this.
package device

// RootAlias may replace the root's node ID in the header of a request. go-fuse
// intercepts the name .go-fuse-epoll-hack in the root, so a request for that name
// is given this ID in order to reach the filesystem.
const RootAlias = 1 << 63
