// Package control lets commands talk to the daemon that serves a mount.
//
// A daemon listens on a Unix socket named after its vault, which the mount
// table shows, so finding it takes no files and no environment. Anyone can
// guess such a name: it ends in a random part so that it cannot be taken first,
// and both ends check the other's user ID.
//
// On each connection the daemon sends a Hello, the command one Request, and the
// daemon one Reply, all as gobs, which unlike JSON keep any file name intact.
package control

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"pgpfs/cmd/pgpfs/internal/mounts"
)

// Errors of Dial.
var (
	ErrNoDaemon = errors.New("no daemon found")
	ErrNoAnswer = errors.New("the daemon does not answer")
)

// timeout bounds every wait except that for an unmount to finish.
const timeout = 10 * time.Second

// Hello says which mount a daemon serves.
type Hello struct {
	PID    int
	Device string // as in the mount table
	Dir    string // where it was mounted; a parent may have been renamed since
}

// Request is what a command wants.
type Request string

// The requests.
const (
	Status  Request = "status"
	Unmount Request = "unmount" // unmount, and reply once everything is stored
	Wait    Request = "wait"    // reply once unmounted and everything is stored
)

// Reply answers a Request.
type Reply struct {
	Code  int    // the exit code of a failure
	Error string // its text

	Since     time.Time
	Log       string
	ReadOnly  string // the reason
	Unsaved   []string
	Conflicts []string
	Warnings  []string
	Refusals  []Refusal
}

// Refusal is a file that the daemon would not serve.
type Refusal struct {
	Time   time.Time `json:"time"`
	Path   string    `json:"path"`
	Reason string    `json:"reason"`
}

func prefix(vault string) string {
	sum := sha256.Sum256([]byte(vault))
	return fmt.Sprintf("pgpfs-%x-", sum[:8])
}

// Server is the daemon's end.
type Server struct {
	listener *net.UnixListener
	running  sync.WaitGroup
}

// Listen opens a socket for a mount of vault. Connections wait until Serve.
func Listen(vault string) (*Server, error) {
	vault, err := mounts.Resolve(vault) // as the mount table will show it
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: address(prefix(vault) + rand.Text()[:12])})
	if err != nil {
		return nil, err
	}
	return &Server{listener: listener}, nil
}

// Serve starts answering requests, each in a goroutine of its own.
func (s *Server) Serve(hello Hello, handle func(Request) Reply) {
	s.running.Go(func() {
		for {
			conn, err := s.listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(100 * time.Millisecond) // out of descriptors, for now
				continue
			}
			s.running.Go(func() { serveConn(conn, hello, handle) })
		}
	})
}

func serveConn(conn *net.UnixConn, hello Hello, handle func(Request) Reply) {
	defer conn.Close()
	if uid, err := peer(conn); err != nil || uid != 0 && uid != os.Geteuid() {
		return
	}
	var request Request
	out := gob.NewEncoder(conn)
	if conn.SetDeadline(time.Now().Add(timeout)) != nil || out.Encode(hello) != nil || gob.NewDecoder(conn).Decode(&request) != nil {
		return
	}
	reply := handle(request)
	if conn.SetDeadline(time.Now().Add(timeout)) == nil {
		_ = out.Encode(reply) // the command may have been interrupted
	}
}

// Close stops listening and waits for the replies that are due.
func (s *Server) Close() error {
	defer s.running.Wait()
	return s.listener.Close()
}

// Client is a command's end, good for one request.
type Client struct {
	Hello
	conn *net.UnixConn
	in   *gob.Decoder
}

// Dial connects to the daemon that serves m.
func Dial(m mounts.Mount) (*Client, error) {
	candidates, err := addresses(prefix(m.Source))
	if err != nil {
		return nil, err
	}
	failure := ErrNoDaemon
	for _, candidate := range candidates {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: candidate})
		if err != nil {
			continue
		}
		c := &Client{conn: conn, in: gob.NewDecoder(conn)}
		if err = c.handshake(m); err == nil {
			return c, nil
		} else if errors.Is(err, os.ErrDeadlineExceeded) {
			failure = ErrNoAnswer
		}
		_ = conn.Close()
	}
	return nil, failure
}

func (c *Client) handshake(m mounts.Mount) error {
	if uid, err := peer(c.conn); err != nil || uid != m.Owner {
		return ErrNoDaemon
	}
	if err := c.conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if err := c.in.Decode(&c.Hello); err != nil {
		return err
	}
	if c.Device != m.Device {
		return ErrNoDaemon
	}
	return nil
}

// Send makes the request. Storing may take any time, so only Status
// has a time limit.
func (c *Client) Send(request Request) error {
	if err := gob.NewEncoder(c.conn).Encode(request); err != nil || request == Status {
		return err
	}
	return c.conn.SetDeadline(time.Time{})
}

// Receive waits for the reply.
func (c *Client) Receive() (Reply, error) {
	var reply Reply
	err := c.in.Decode(&reply)
	return reply, err
}

// Close closes the connection.
func (c *Client) Close() error { return c.conn.Close() }

// peer returns the user ID of the process at the other end.
func peer(conn *net.UnixConn) (uid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	if failed := raw.Control(func(fd uintptr) { uid, err = peerUID(int(fd)) }); failed != nil {
		return 0, failed
	}
	return uid, err
}
