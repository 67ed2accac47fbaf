package spool

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"
	"testing/iotest"
)

func text(size int) []byte { return bytes.Repeat([]byte("plaintext "), size/10+1)[:size] }

func fill(t *testing.T, data []byte) *Spool {
	t.Helper()
	t.Setenv("TMPDIR", t.TempDir())
	s := New(nil)
	t.Cleanup(func() { _ = s.Close() })
	if _, err := io.Copy(s, iotest.HalfReader(bytes.NewReader(data))); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestReadAt(t *testing.T) {
	for _, size := range []int{0, 1, MemoryLimit, MemoryLimit + 1, 2 * MemoryLimit, 3*MemoryLimit + 77} {
		data := text(size)
		s := fill(t, data)
		if (s.file != nil) != (size > MemoryLimit) || s.Size() != int64(size) {
			t.Errorf("%d bytes: size %d, file %v", size, s.Size(), s.file)
		}
		for _, off := range []int{0, chunkSize - 1, MemoryLimit - 1, MemoryLimit, max(0, size-1), size, size + 1} {
			got := make([]byte, 2*chunkSize+1)
			n, err := s.ReadAt(got, int64(off))
			want := data[min(off, size):min(off+len(got), size)]
			if !bytes.Equal(got[:n], want) || errors.Is(err, io.EOF) != (n < len(got)) {
				t.Errorf("%d bytes, at %d: got %d, %v", size, off, n, err)
			}
		}
	}
}

func TestScratchIsPrivateAndAuthenticated(t *testing.T) {
	s := fill(t, text(2*MemoryLimit))
	stored, err := io.ReadAll(s.file)
	if err != nil || len(stored) < MemoryLimit || bytes.Contains(stored, []byte("plaintext")) {
		t.Fatalf("the file holds %d bytes, or plaintext (%v)", len(stored), err)
	}
	if left, _ := os.ReadDir(os.TempDir()); len(left) > 0 {
		t.Errorf("the file has a name: %v", left)
	}
	if _, err := s.file.WriteAt(stored[:sealedSize], sealedSize); err != nil {
		t.Fatal(err)
	}
	if _, err := s.ReadAt(make([]byte, 1), chunkSize); err == nil {
		t.Error("a moved chunk was accepted")
	}
}

func TestScratchFailure(t *testing.T) {
	s := New(func() (*os.File, error) { return nil, os.ErrPermission })
	if _, err := s.Write(text(MemoryLimit + 1)); !errors.Is(err, os.ErrPermission) {
		t.Errorf("got %v", err)
	}
}
