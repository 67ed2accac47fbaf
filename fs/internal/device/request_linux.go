package device

import (
	"bytes"
	"errors"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// headerRoom is more than the fixed part of any request or reply.
	headerRoom = 4096

	// go-fuse answers requests for this name in the root itself; see RootAlias.
	reservedName = ".go-fuse-epoll-hack"

	// opRead is FUSE_READ of linux/fuse.h, which go-fuse does not export.
	opRead = 15
)

// A requestBuffer is one reader's memory for a request and its reply.
type requestBuffer struct {
	memory []byte
	mapped bool
	in     [1][]byte // the request, at the start of memory
	out    [1][]byte
}

// newRequestBuffer maps its memory outside the Go heap if it can. Little of it is
// ever touched, but in the heap all of it would count as live, and the collector
// would let that much more garbage build up.
func newRequestBuffer(maxData int) *requestBuffer {
	half := headerRoom + maxData
	memory, err := unix.Mmap(-1, 0, 2*half, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		memory = make([]byte, 2*half)
	}
	return &requestBuffer{memory: memory, mapped: err == nil, in: [1][]byte{memory[:0:half]}, out: [1][]byte{memory[half:]}}
}

func (buf *requestBuffer) free() {
	if buf.mapped {
		_ = unix.Munmap(buf.memory)
	}
}

func (buf *requestBuffer) header() *fuse.InHeader {
	return (*fuse.InHeader)(unsafe.Pointer(&buf.memory[0]))
}

// dataSize is about how many bytes the request brings or asks for.
func (buf *requestBuffer) dataSize() int {
	if h := buf.header(); h.Opcode == opRead {
		return int((*fuse.ReadIn)(unsafe.Pointer(h)).Size)
	}
	return len(buf.in[0])
}

// receive waits for a request. It fails with ENODEV once the mount has ended.
func (c *Conn) receive(buf *requestBuffer) error {
	for {
		n, err := unix.Read(c.fd, buf.in[0][:cap(buf.in[0])])
		switch {
		case err == nil && n < int(unsafe.Sizeof(fuse.InHeader{})):
			return unix.EPROTO
		case err == nil:
			buf.in[0] = buf.in[0][:n]
			return nil
		case !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT): // ENOENT: it was withdrawn
			return err
		}
	}
}

// answer carries out the request and sends the reply, if it has one.
func (c *Conn) answer(buf *requestBuffer) error {
	if h := buf.header(); h.NodeId == fuse.FUSE_ROOT_ID && bytes.Contains(buf.in[0], []byte(reservedName)) {
		h.NodeId = RootAlias
	}
	reply := (*fuse.OutHeader)(unsafe.Pointer(&buf.out[0][0]))
	switch n, code := c.protocol.HandleRequest(buf.in[:], buf.out[:]); {
	case !code.Ok(): // go-fuse wrote no reply, but the caller is waiting for one
		*reply = fuse.OutHeader{Length: uint32(unsafe.Sizeof(*reply)), Status: -int32(code), Unique: buf.header().Unique}
	case n == 0:
		return nil
	}
	_, err := unix.Write(c.fd, buf.out[0][:reply.Length])
	if errors.Is(err, unix.ENOENT) { // nobody waits for it any more
		return nil
	}
	return err
}
