package blockstore

import (
	"io"
	"os"
	"strconv"
	"testing"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/keys"
)

// These leave out FUSE. The benchmarks in e2e include it.

func benchVault(b *testing.B) *Vault {
	v := newRig(b, keys.CreateOptions{}).open(nil)
	b.Cleanup(func() { must(b, v.Close()) })
	b.ReportAllocs()
	return v
}

func BenchmarkCreateSmallFile(b *testing.B) {
	v, data := benchVault(b), noise(1, 10<<10)
	for i := 0; b.Loop(); i++ {
		must(b, put(v, strconv.Itoa(i), os.O_CREATE, data))
	}
}

func BenchmarkLookup(b *testing.B) {
	v := benchVault(b)
	h, attr, err := v.Create(Root, "f", 0o644, Owner(inode.ProcessOwner()))
	must(b, err)
	must(b, h.Close())
	for b.Loop() {
		v.Forget(attr.ID, 1)
		attr, err = v.Lookup(Root, "f")
		must(b, err)
	}
}

func BenchmarkLargeFile(b *testing.B) {
	v, data := benchVault(b), noise(1, 64<<20)
	must(b, put(v, "f", os.O_CREATE, data))
	b.Run("write", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			must(b, put(v, "f", os.O_TRUNC, data))
		}
	})
	b.Run("read", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			must(b, v.Cat(v.ctx, "f", io.Discard))
		}
	})
	b.Run("write a page and sync", func(b *testing.B) {
		h, err := openPath(v, "f", os.O_RDWR)
		must(b, err)
		for b.Loop() {
			_, err := h.WriteAt(data[:4096], 0)
			must(b, andThen(err, h.Sync))
		}
		must(b, h.Close())
	})
}
