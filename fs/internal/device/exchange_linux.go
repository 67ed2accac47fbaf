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

	reservedName = ".go-fuse-epoll-hack"

	// From linux/fuse.h; go-fuse does not export them.
	opOpen    = 14
	opRead    = 15
	opRelease = 18
)

// An exchange is one reader's room for a request and its reply.
type exchange struct {
	memory []byte
	mapped bool
	in     [1][]byte // the request, at the start of memory
	out    [1][]byte
}

// newExchange maps its memory if it can. Little of it is ever touched, and in
// the heap all of it would count towards the garbage that is let lie.
func newExchange(maxData int) *exchange {
	half := headerRoom + maxData
	memory, err := unix.Mmap(-1, 0, 2*half, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		memory = make([]byte, 2*half)
	}
	return &exchange{memory: memory, mapped: err == nil, in: [1][]byte{memory[:0:half]}, out: [1][]byte{memory[half:]}}
}

func (x *exchange) free() {
	if x.mapped {
		_ = unix.Munmap(x.memory)
	}
}

func (x *exchange) header() *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&x.memory[0])) }

// dataSize is about how many bytes the request brings or asks for.
func (x *exchange) dataSize() int {
	if h := x.header(); h.Opcode == opRead {
		return int((*fuse.ReadIn)(unsafe.Pointer(h)).Size)
	}
	return len(x.in[0])
}

// receive waits for a request. It fails with ENODEV once the mount has ended.
func (c *Conn) receive(x *exchange) error {
	for {
		n, err := unix.Read(c.fd, x.in[0][:cap(x.in[0])])
		switch {
		case err == nil && n < int(unsafe.Sizeof(fuse.InHeader{})):
			return unix.EPROTO
		case err == nil:
			x.in[0] = x.in[0][:n]
			return nil
		case !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT): // ENOENT: it was withdrawn
			return err
		}
	}
}

// answer carries out the request and sends the reply, if it has one.
func (c *Conn) answer(x *exchange) error {
	if h := x.header(); h.NodeId == fuse.FUSE_ROOT_ID && bytes.Contains(x.in[0], []byte(reservedName)) {
		h.NodeId = RootAlias
	}
	reply := (*fuse.OutHeader)(unsafe.Pointer(&x.out[0][0]))
	switch n, code := c.protocol.HandleRequest(x.in[:], x.out[:]); {
	case !code.Ok(): // its caller must not wait for ever
		*reply = fuse.OutHeader{Length: uint32(unsafe.Sizeof(*reply)), Status: -int32(code), Unique: x.header().Unique}
	case n == 0:
		return nil
	}
	_, err := unix.Write(c.fd, x.out[0][:reply.Length])
	if errors.Is(err, unix.ENOENT) { // nobody waits for it any more
		return nil
	}
	return err
}
