package fs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
	"pgpfs/fs/internal/device"
)

// ErrBusy means that a program has a file or its working directory in the mount.
var ErrBusy = errors.New("the mount is in use")

var errDetached = fmt.Errorf("%w, though no longer at that path", ErrBusy)

// maxRequest is the most that the kernel puts in one read or write.
const maxRequest = 1 << 20

// Options says how to mount. Mounts are always nosuid and nodev.
type Options struct {
	// AllowOther lets other users in, subject to the files' modes and owners.
	AllowOther bool
	// NoExec refuses to run programs from the mount.
	NoExec bool
	// Log receives what the FUSE library has to say. It may be nil.
	Log *slog.Logger
}

// A Server is a mounted vault.
type Server struct {
	dir    string
	device uint64 // of the mount
	raw    *rawFS

	stopOnce sync.Once
	done     chan struct{}
	err      error // of closing the vault; set before done is closed
}

// Mount serves v at the directory dir, and returns once it does. From then on
// the Server owns v, and closes it when it is unmounted.
//
// Leave the mount to other processes. One that is killed while it has a file
// open in its own mount waits for itself for ever.
func Mount(v *blockstore.Vault, dir string, o Options) (*Server, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	v.FailWhenLocked()
	s := &Server{dir: dir, raw: newRawFS(v), done: make(chan struct{})}
	if s.raw.mountPoint, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	if s.raw.kernel, err = device.Mount(retryingFS{s.raw}, dir, mountOptions(v, o)); err != nil {
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	go func() {
		s.raw.kernel.Serve()
		s.stop()
	}()
	if err := s.raw.kernel.AwaitMount(); err != nil {
		return nil, errors.Join(fmt.Errorf("mount %s: %w", dir, err), Detach(dir))
	}
	s.device = deviceAt(dir)
	return s, nil
}

func mountOptions(v *blockstore.Vault, o Options) *fuse.MountOptions {
	log := o.Log
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	root := os.Geteuid() == 0
	options := &fuse.MountOptions{
		Name:       "pgpfs",
		FsName:     v.Dir(),
		AllowOther: o.AllowOther,
		Options:    []string{"nosuid", "nodev"},
		Logger:     slog.NewLogLogger(log.Handler(), slog.LevelWarn),

		DirectMount:              root,
		MaxWrite:                 maxRequest,
		MaxBackground:            16,
		DisableSplice:            true,
		ExplicitDataCacheControl: true,
	}
	// The kernel's permission checks cost a request after each change to a
	// directory. A mount that only root can use goes without, since root passes them anyway.
	if !root || o.AllowOther {
		options.Options = append(options.Options, "default_permissions")
	}
	if o.NoExec {
		options.Options = append(options.Options, "noexec")
	}
	_, readOnly := v.ReadOnly()
	if readOnly {
		options.Options = append(options.Options, "ro")
	}
	addPlatformOptions(options)
	return options
}

// stop stores everything and closes the vault. Requests fail from then on.
func (s *Server) stop() {
	s.stopOnce.Do(func() {
		s.raw.requests.shutDown()
		s.err = s.raw.vault.Close()
		close(s.done)
	})
}

// Unmount unmounts, or fails with [ErrBusy] and goes on serving.
// [Server.Wait] tells when everything is stored.
func (s *Server) Unmount() error {
	var err error
	// The kernel finishes a close in the background, and counts that as use.
	for _, pause := range []int{0, 5, 20, 75, 200} {
		select {
		case <-s.done:
			return nil
		case <-time.After(time.Duration(pause) * time.Millisecond):
		}
		if err = s.unmount(false); !errors.Is(err, ErrBusy) {
			break
		}
	}
	return err
}

// Shutdown stores everything and unmounts, even if the mount is in use.
// Programs that still have files open get errors from then on.
func (s *Server) Shutdown() error {
	select {
	case <-s.done:
		return nil
	default:
	}
	// Changes made through mmap are still in the kernel; dropping a file's pages sends them.
	for _, id := range s.raw.writableFiles() {
		s.raw.kernel.DropPages(id)
	}
	err := s.unmount(true)
	s.stop()
	if errors.Is(err, errDetached) {
		return nil
	}
	return err
}

// unmount unmounts s.dir, unless another filesystem has been mounted there since.
func (s *Server) unmount(lazy bool) error {
	if deviceAt(s.dir) != s.device {
		return fmt.Errorf("%s: %w", s.dir, errDetached)
	}
	return unmount(s.dir, lazy)
}

// Wait returns once the vault has been unmounted, by whatever means, and
// closed. The error names each file that could not be stored.
func (s *Server) Wait() error {
	<-s.done
	return s.err
}

// Idle returns how long the mount has not been used. An open file is use.
func (s *Server) Idle() time.Duration {
	if s.raw.files.count() > 0 {
		return 0
	}
	return s.raw.requests.idle()
}

// Detach unmounts dir at once, also if its server has died.
func Detach(dir string) error { return unmount(dir, true) }
