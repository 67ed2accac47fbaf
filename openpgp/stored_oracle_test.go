package openpgp

import (
	"bytes"
	"crypto/aes"
	"crypto/subtle"
	"errors"
	"testing"

	"pgpfs/openpgp/internal/layout"
)

// A host that serves a vault sees how much of a file is read. In CFB mode it can
// move a block to where a known byte belongs, so that must not depend on how the
// block decrypts.

// storedCipherBlock returns block i of a version 1 message's ciphertext, in place.
func storedCipherBlock(t *testing.T, message []byte, i int64) []byte {
	h := storedHeader(t, message)
	start, n := h.Outer().Span(1+i*aes.BlockSize, aes.BlockSize)
	if n != aes.BlockSize {
		t.Fatalf("block %d has a length in it", i)
	}
	return message[len(h.Raw)+int(start):][:n]
}

// storedBytesToRefuse returns how much of message is read until its first byte is refused.
func storedBytesToRefuse(t *testing.T, ring Keyring, message []byte) int64 {
	src := &storedCounter{message: message}
	r, err := Open(t.Context(), src, int64(len(message)), Options{Keyring: ring})
	if err == nil {
		defer r.Close()
		_, err = r.ReadAt(make([]byte, 1), 0)
	}
	if !errors.Is(err, ErrCorrupt) {
		t.Fatalf("read of a spliced message = %v", err)
	}
	return src.bytes.Load()
}

func TestStoredLengthIsNoOracle(t *testing.T) {
	u := storedV4()
	message := u.store(t, storedContent(storedMiB+1), Label{}, 0)
	length := int64(layout.PrefixLen + storedHeader(t, message).OnePassLen() + 1 + 3*(layout.Chunk+1))
	copy(storedCipherBlock(t, message, length/aes.BlockSize-1), storedCipherBlock(t, message, 5000))
	want := storedBytesToRefuse(t, u, message)
	for guess := range 256 {
		storedCipherBlock(t, message, length/aes.BlockSize)[length%aes.BlockSize] = byte(guess)
		if got := storedBytesToRefuse(t, u, message); got != want {
			t.Fatalf("guess %d has %d bytes read, and another %d", guess, got, want)
		}
	}
}

func TestStoredFlagIsNoOracle(t *testing.T) {
	for _, signer := range []*storedUser{storedV4(), storedV6()} {
		u := storedV4()
		ring := storedTrust{u, signer}
		message := signer.store(t, bytes.Repeat([]byte("1"), storedMiB+1), Label{}, 0, u.recipient())
		r, err := storedOpen(message, Options{Keyring: ring})
		storedMust(t, err)
		start := make([]byte, aes.BlockSize) // what block 1 decrypts to
		storedMust(t, errors.Join(r.stored.opener.ReadInner(start[layout.PrefixLen-aes.BlockSize:], 0), r.Close()))
		bytesRead := func(guess string) int64 {
			spliced := bytes.Clone(message)
			copy(storedCipherBlock(t, spliced, 0), storedCipherBlock(t, message, 100))
			block := storedCipherBlock(t, spliced, 1)
			subtle.XORBytes(block, storedCipherBlock(t, message, 101), start)
			subtle.XORBytes(block, block, bytes.Repeat([]byte(guess), aes.BlockSize))
			return storedBytesToRefuse(t, ring, spliced)
		}
		if right, wrong := bytesRead("1"), bytesRead("2"); right != wrong {
			t.Errorf("a right guess has %d bytes read, and a wrong one %d", right, wrong)
		}
	}
}

// Reads leave the literal packet's lengths alone, so Check must not: other
// programs depend on them.
func TestStoredCheckSeesEveryWrongLength(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		r := u.open(t, u.store(t, storedContent(storedMiB+5000), Label{}, 0))
		inner, reseal := storedInner(t, r)
		first := r.stored.header.OnePassLen() + 1
		last := first + (storedMiB+5000)/layout.Chunk*(layout.Chunk+1)
		for _, at := range []int{first + layout.Chunk + 1, first + 32*(layout.Chunk+1), last, last + 4} {
			inner[at] ^= 1
			if err := u.open(t, reseal(inner)).Check(t.Context()); !errors.Is(err, ErrCorrupt) {
				t.Errorf("Check with inner byte %d changed = %v", at, err)
			}
			inner[at] ^= 1
		}
	})
}
