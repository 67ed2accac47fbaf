package device

import (
	"encoding/binary"
	"fmt"
	"log"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A Conn is the kernel's connection to one mount.
type Conn struct {
	protocol *fuse.ProtocolServer
	log      *log.Logger
	maxData  int // the most data in one request or reply
	readers  readers

	fd      int
	closing sync.RWMutex // held for reading by notifications, which may come at any time
	closed  bool
}

// Mount mounts fs at dir. Requests wait until Serve is called.
func Mount(fs fuse.RawFileSystem, dir string, o *fuse.MountOptions) (*Conn, error) {
	fd, err := open(dir, o)
	if err != nil {
		return nil, err
	}
	c := &Conn{fd: fd, protocol: fuse.NewProtocolServer(fs, o), log: o.Logger, maxData: o.MaxWrite}
	buf := newRequestBuffer(c.maxData)
	defer buf.free()
	if err = c.receive(buf); err == nil { // the kernel's INIT request
		err = c.answer(buf)
	}
	if err != nil {
		c.close()
		_ = Helper("-uz", "--", dir).Run()
		return nil, fmt.Errorf("start FUSE: %w", err)
	}
	return c, nil
}

// AwaitMount returns at once, since Mount has already answered INIT. go-fuse opens
// a file in the mount here, which would hang this process if it were killed just then.
func (*Conn) AwaitMount() error { return nil }

func (c *Conn) close() {
	c.closing.Lock()
	defer c.closing.Unlock()
	c.closed = true
	_ = unix.Close(c.fd)
}

// DropAttr makes the kernel ask for a node's attributes again. Unlike dropping
// pages or names it takes no lock, so a request may do it.
func (c *Conn) DropAttr(node uint64) {
	c.notify(fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node, Off: -1})
}

// DropPages is DropAttr that also writes back and drops the node's pages.
func (c *Conn) DropPages(node uint64) {
	c.notify(fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: node})
}

// Prune asks the kernel to forget those of nodes that are not in use. Before
// Linux 6.18 it does nothing.
func (c *Conn) Prune(nodes []uint64) {
	c.notify(fuse.NOTIFY_PRUNE, fuse.NotifyPruneOut{Count: uint32(len(nodes))}, nodes)
}

// notify sends a notification. It ignores errors, which only mean that the kernel
// has nothing cached or is too old.
func (c *Conn) notify(code int32, parts ...any) {
	var message []byte
	for _, part := range append([]any{fuse.OutHeader{Status: -code}}, parts...) {
		message, _ = binary.Append(message, binary.NativeEndian, part) // all have a fixed size
	}
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	c.closing.RLock()
	defer c.closing.RUnlock()
	if !c.closed {
		_, _ = unix.Write(c.fd, message)
	}
}
