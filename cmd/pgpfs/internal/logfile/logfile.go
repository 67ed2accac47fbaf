// Package logfile writes a log that never grows past twice a limit.
//
// A record that would take the file past the limit starts a new file, and only
// the previous one is kept.
package logfile

import (
	"os"
	"path/filepath"
	"sync"
)

// File is a log that moves to its path plus ".1" when it is full, replacing
// what was there. It is safe for concurrent use.
type File struct {
	path   string
	limit  int64
	opened func(*os.File) error

	mu   sync.Mutex
	file *os.File
	size int64
}

// Open appends to the log at path, which only its owner may read. It calls
// opened with the file now and with each file that follows.
func Open(path string, limit int64, opened func(*os.File) error) (*File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	f := &File{path: path, limit: limit, opened: opened}
	return f, f.open()
}

func (f *File) open() error {
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err == nil {
		err = f.opened(file)
	}
	if err != nil {
		_ = file.Close()
		return err
	}
	if f.file != nil {
		_ = f.file.Close()
	}
	f.file, f.size = file, info.Size()
	return nil
}

// Write adds one record, which is never split between two files.
func (f *File) Write(record []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.size+int64(len(record)) > f.limit {
		if err := os.Rename(f.path, f.path+".1"); err != nil && !os.IsNotExist(err) {
			return 0, err
		}
		if err := f.open(); err != nil {
			return 0, err
		}
	}
	n, err := f.file.Write(record)
	f.size += int64(n)
	return n, err
}
