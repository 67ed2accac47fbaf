package overlay

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

// memory is a scratch file, or a plain copy of content.
type memory struct {
	data []byte
	full bool
}

func (m *memory) ReadAt(p []byte, off int64) (int, error) {
	return bytes.NewReader(m.data).ReadAt(p, off)
}

func (m *memory) WriteAt(p []byte, off int64) (int, error) {
	m.resize(max(int64(len(m.data)), off+int64(len(p))))
	if m.full {
		return copy(m.data[off:], p[:len(p)/2]), syscall.ENOSPC
	}
	return copy(m.data[off:], p), nil
}

func (m *memory) resize(size int64) {
	m.data = append(m.data, make([]byte, max(0, size-int64(len(m.data))))...)[:size]
}

func (*memory) Close() error { return nil }

func smallPool(scratch *memory) *Pool {
	return NewPool(2*BlockSize, func() (ScratchFile, error) { return scratch, nil })
}

func contentOf(t rapid.TB, o *Overlay) []byte {
	var all bytes.Buffer
	if _, err := o.WriteTo(&all); err != nil {
		t.Fatal(err)
	}
	return all.Bytes()
}

func TestAgainstAPlainCopy(t *testing.T) {
	offset := rapid.Custom(func(t *rapid.T) int64 {
		return max(0, rapid.Int64Range(0, 5).Draw(t, "block")*BlockSize+rapid.Int64Range(-2, 2).Draw(t, "within"))
	})
	rapid.Check(t, func(t *rapid.T) {
		base := bytes.Repeat([]byte("base."), int(offset.Draw(t, "base"))/5)
		scratch, want, logged := &memory{}, &memory{data: slices.Clone(base)}, &memory{data: slices.Clone(base)}
		pool := smallPool(scratch)
		o := pool.New(bytes.NewReader(base), int64(len(base)))
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				off := offset.Draw(t, "off")
				p := bytes.Repeat([]byte{rapid.ByteMin(1).Draw(t, "byte")}, 1+int(offset.Draw(t, "len"))/2)
				n, err := o.WriteAt(p, off)
				if err != nil && !scratch.full {
					t.Fatal(err)
				}
				if n > 0 {
					_, _ = want.WriteAt(p[:n], off)
				}
			},
			"truncate": func(t *rapid.T) {
				if size := offset.Draw(t, "size"); o.Truncate(size) == nil {
					want.resize(size)
				} else if !scratch.full {
					t.Fatal("truncate failed")
				}
			},
			"fill or free the disk": func(*rapid.T) { scratch.full = !scratch.full },
			"log": func(t *rapid.T) {
				if rapid.Bool().Draw(t, "start a new log") {
					o.MarkUnlogged()
					logged.data = bytes.Clone(base)
				}
				changes := o.Unlogged()
				if bound := o.UnloggedBytes(Extent{}); changes.Bytes() > bound {
					t.Fatalf("%d bytes are unlogged, beyond the bound of %d", changes.Bytes(), bound)
				}
				logged.resize(changes.Floor)
				logged.resize(o.Size())
				for _, e := range changes.Extents {
					copy(logged.data[e.Start:e.End], want.data[e.Start:e.End])
				}
				o.MarkLogged()
				if !bytes.Equal(logged.data, want.data) {
					t.Fatal("the logged changes do not lead to the content")
				}
			},
			"": func(t *rapid.T) {
				if !bytes.Equal(contentOf(t, o), want.data) {
					t.Fatal("the content differs")
				}
				if used := pool.inUse.Load(); used > pool.budget {
					t.Fatalf("%d blocks are in memory", used)
				}
			},
		})
		if o.Close(); pool.inUse.Load() != 0 {
			t.Fatal("blocks were not returned")
		}
	})
}

func TestScratchIsEncryptedAndAuthenticated(t *testing.T) {
	scratch := &memory{}
	o := smallPool(scratch).New(nil, 0)
	fill := func(word string) {
		t.Helper()
		if _, err := o.WriteAt(bytes.Repeat([]byte(word), BlockSize), 0); err != nil {
			t.Fatal(err)
		}
	}
	fill("secret")
	if len(scratch.data) == 0 || bytes.Contains(scratch.data, []byte("secret")) {
		t.Fatalf("scratch has %d bytes; want some, and no plaintext", len(scratch.data))
	}
	earlier := slices.Clone(scratch.data)
	fill("latest")
	copy(scratch.data, earlier)
	if _, err := o.ReadAt(make([]byte, 1), 0); err == nil || errors.Is(err, io.EOF) {
		t.Errorf("reading a replayed block: %v", err)
	}
}
