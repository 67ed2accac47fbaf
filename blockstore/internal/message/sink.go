package message

import (
	"slices"
	"sync"
	"sync/atomic"

	"pgpfs/blockstore/internal/backing"
)

// writebackStep is how much of a large draft is handed to the disk at a time.
const writebackStep = 16 << 20

// A sink appends to a file. What the disk refuses is kept and tried again,
// because it may hold writes that have already returned: a program that meets
// a full disk can then make room and carry on. The draft stops taking input
// while there is a backlog, which bounds it.
type sink struct {
	file *backing.File
	// These two can be read without waiting for a write in progress.
	behind atomic.Bool  // there is a backlog
	stored atomic.Int64 // the length of the file

	mu      sync.Mutex
	start   []byte // the first HeaderHashSize bytes
	flushed int64
	backlog []byte
}

// Write never fails.
func (s *sink) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.start = append(s.start, p[:min(len(p), HeaderHashSize-len(s.start))]...)
	n := 0
	if len(s.backlog) == 0 {
		n, _ = s.put(p)
	}
	s.backlog = append(s.backlog, p[n:]...)
	s.behind.Store(len(s.backlog) > 0)
	return len(p), nil
}

func (s *sink) put(p []byte) (int, error) {
	n, err := s.file.WriteAt(p, s.stored.Load())
	if size := s.stored.Add(int64(n)); size-s.flushed >= writebackStep {
		s.file.StartWriteback(s.flushed, size-s.flushed)
		s.flushed = size
	}
	return n, err
}

// catchUp writes the backlog.
func (s *sink) catchUp() error {
	if !s.behind.Load() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.put(s.backlog)
	s.backlog = slices.Delete(s.backlog, 0, n)
	s.behind.Store(len(s.backlog) > 0)
	return err
}

// pending returns the length of the file and what has yet to be appended to it.
func (s *sink) pending() (int64, []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stored.Load(), slices.Clone(s.backlog)
}

// failFast is a sink that reports a failure of the disk at once.
type failFast struct{ *sink }

func (w failFast) Write(p []byte) (int, error) {
	n, _ := w.sink.Write(p)
	return n, w.catchUp()
}
