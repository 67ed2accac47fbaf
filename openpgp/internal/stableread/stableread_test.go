package stableread

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

func TestSecondPassSeesTheSameBytesOrFails(t *testing.T) {
	for _, size := range []int{1, blockSize, blockSize + 1, 3 * blockSize} {
		for _, at := range []int{0, size - 1} {
			stored := bytes.Repeat([]byte("abc"), size)[:size]
			original := bytes.Clone(stored)
			source := New(bytes.NewReader(stored), int64(size))
			for range 2 {
				if got, err := io.ReadAll(source.Pass(t.Context())); err != nil || !bytes.Equal(got, original) {
					t.Fatalf("%d bytes: got %d, %v", size, len(got), err)
				}
			}
			stored[at] ^= 1
			got, err := io.ReadAll(source.Pass(t.Context()))
			if !bytes.HasPrefix(original, got) || errors.Is(err, errChanged) != (size > blockSize) {
				t.Errorf("%d bytes, changed at %d: got %d, %v", size, at, len(got), err)
			}
		}
	}
}
