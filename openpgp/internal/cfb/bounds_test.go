//go:build unix

package cfb

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// fencedPage returns a page whose neighbours fault when touched.
func fencedPage(t *testing.T) []byte {
	t.Helper()
	size := os.Getpagesize()
	pages, err := unix.Mmap(-1, 0, 3*size, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := unix.Munmap(pages); err != nil {
			t.Error(err)
		}
	})
	page := pages[size : 2*size]
	if err := unix.Mprotect(page, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	return page
}

func TestWideKernelsStayInsideTheirBuffers(t *testing.T) {
	page, other, key := fencedPage(t), fencedPage(t), noise(1, 32)
	for n := wideSize; n <= len(page); n += wideSize {
		for _, at := range []int{0, len(page) - n} {
			compareWithSHA256(t, key, 0, page[at:][:n], other[at:][:n])
			compareCounter(t, available, key, page[at:][:n], 0)
		}
	}
}

// Neither bounds checks nor the race detector see a stray read in assembly.
func TestKernelsStayInsideTheirBuffers(t *testing.T) {
	page := fencedPage(t)
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		c := mustCipher(t, key, use)
		for n := 0; n <= minFused+wideSize; n += blockSize / 2 {
			for _, buf := range [][]byte{page[:n], page[len(page)-n:]} {
				plain := noise(n, n)
				copy(buf, plain)
				c.Encrypt(buf, buf, new(someIV))
				c.Decrypt(buf, buf, new(someIV))
				mustSealer(t, key, use).Encrypt(buf, buf)
				if !bytes.Equal(buf, reference(t, key, [blockSize]byte{}, plain)) {
					t.Fatalf("wrong output for %d bytes", n)
				}
			}
		}
	})
}
