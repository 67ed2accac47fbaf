package openpgp

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func benchStoredVersions(b *testing.B, f func(*testing.B, *storedUser)) {
	b.Run("v1", func(b *testing.B) { b.ReportAllocs(); f(b, storedV4()) })
	b.Run("v2", func(b *testing.B) { b.ReportAllocs(); f(b, storedV6()) })
}

func storedWriteLong(b *testing.B, u *storedUser, dst io.Writer, size int64) {
	w, piece := u.writer(b, dst, Label{}, 0), storedContent(storedMiB)
	for range size / storedMiB {
		_, err := w.Write(piece)
		storedMust(b, err)
	}
	storedMust(b, w.Close())
}

// storedFile stores size bytes in a file, and returns a function that opens it.
func storedFile(b *testing.B, u *storedUser, size int64) func() *Reader {
	f, err := os.Create(filepath.Join(b.TempDir(), "message"))
	storedMust(b, err)
	b.Cleanup(func() { storedMust(b, f.Close()) })
	storedWriteLong(b, u, f, size)
	length, err := f.Seek(0, io.SeekCurrent)
	storedMust(b, err)
	return func() *Reader {
		r, err := Open(b.Context(), f, length, Options{Keyring: u})
		storedMust(b, err)
		return r
	}
}

func BenchmarkStoredWrite(b *testing.B) {
	benchStoredVersions(b, func(b *testing.B, u *storedUser) {
		b.SetBytes(256 * storedMiB)
		for b.Loop() {
			storedWriteLong(b, u, io.Discard, 256*storedMiB)
		}
	})
}

func BenchmarkStoredSmall(b *testing.B) {
	benchStoredVersions(b, func(b *testing.B, u *storedUser) {
		content := storedContent(4000)
		message := u.store(b, content, Label{}, 0)
		b.Run("seal", func(b *testing.B) {
			for b.Loop() {
				_, err := Seal([]Recipient{u.recipient()})
				storedMust(b, err)
			}
		})
		b.Run("write", func(b *testing.B) {
			env, err := Seal([]Recipient{u.recipient()})
			storedMust(b, err)
			for b.Loop() {
				env.used.Store(false)
				w, err := NewWriter(io.Discard, env, u.entity.PrivateKey, Label{}, 0)
				storedMust(b, err)
				_, err = w.Write(content)
				storedMust(b, err)
				storedMust(b, w.Close())
			}
		})
		b.Run("peek", func(b *testing.B) {
			for b.Loop() {
				_, err := Peek(bytes.NewReader(message), int64(len(message)))
				storedMust(b, err)
			}
		})
		b.Run("open", func(b *testing.B) {
			for b.Loop() {
				r, err := storedOpen(message, Options{Keyring: u})
				storedMust(b, err)
				storedMust(b, r.Close())
			}
		})
	})
}

func benchStoredReads(b *testing.B, open func() *Reader, size int64) {
	p, rng := make([]byte, 128<<10), rand.New(rand.NewPCG(1, 1))
	read := func(r *Reader, n int, off int64) {
		if _, err := r.ReadAt(p[:n], off); err != nil {
			b.Fatal(err)
		}
	}
	sequential := func(r *Reader) {
		for off := int64(0); off < size; off += int64(len(p)) {
			read(r, len(p), off)
		}
	}
	cold := func(name string, bytes int64, f func(*Reader)) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(bytes)
			for b.Loop() {
				r := open()
				f(r)
				storedMust(b, r.Close())
			}
		})
	}
	cold("first byte", 0, func(r *Reader) { read(r, 1, size/2) })
	cold("sequential", size, sequential)
	cold("5000 cold", 0, func(r *Reader) {
		for range 5000 {
			read(r, 4096, rng.Int64N(size/4096)*4096)
		}
	})
	cold("check", size, func(r *Reader) { storedMust(b, r.Check(b.Context())) })
	b.Run("warm 4 KiB", func(b *testing.B) {
		r := open()
		defer r.Close()
		sequential(r)
		for b.Loop() {
			read(r, 4096, rng.Int64N(size/4096)*4096)
		}
	})
}

func BenchmarkStoredRead1GiB(b *testing.B) {
	benchStoredVersions(b, func(b *testing.B, u *storedUser) { benchStoredReads(b, storedFile(b, u, 1<<30), 1<<30) })
}

// Segments of this size are too large for the cache.
func BenchmarkStoredRead3GiB(b *testing.B) {
	benchStoredReads(b, storedFile(b, storedV4(), 3<<30), 3<<30)
}
