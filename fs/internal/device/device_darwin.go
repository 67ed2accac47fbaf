package device

import "github.com/hanwen/go-fuse/v2/fuse"

// A Conn is the kernel's connection to one mount.
type Conn struct{ server *fuse.Server }

// Mount mounts fs at dir. Requests wait until Serve is called.
func Mount(fs fuse.RawFileSystem, dir string, o *fuse.MountOptions) (*Conn, error) {
	server, err := fuse.NewServer(fs, dir, o)
	return &Conn{server}, err
}

// Serve answers requests, and returns when the mount has ended.
func (c *Conn) Serve() { c.server.Serve() }

// AwaitMount returns once the mount can be used.
func (c *Conn) AwaitMount() error { return c.server.WaitMount() }

// DropAttr makes the kernel ask for a node's attributes again.
func (c *Conn) DropAttr(node uint64) { c.server.InodeNotify(node, -1, 0) }

// DropPages is DropAttr that also writes back and drops the node's pages.
func (c *Conn) DropPages(node uint64) { c.server.InodeNotify(node, 0, 0) }

// Prune asks the kernel to forget those of nodes that are not in use.
func (c *Conn) Prune(nodes []uint64) { c.server.PruneNotify(nodes) }
