package daemon

import (
	"io"
	"log/slog"
	"sync"
)

// newLogger writes one line a record. The text handler quotes any value that
// has a control character, so a file name cannot forge a line.
func newLogger(w io.Writer, level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
}

// mountLog is where a mount's log goes: stderr, and for a daemon later a file.
type mountLog struct {
	mu   sync.Mutex
	out  io.Writer
	path string // of the file, if any
}

func (l *mountLog) Write(record []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.out.Write(record)
}

func (l *mountLog) redirect(out io.Writer, path string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.out, l.path = out, path
}

func (l *mountLog) file() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.path
}
