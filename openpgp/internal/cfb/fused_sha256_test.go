package cfb

import (
	"bytes"
	"crypto"
	"crypto/sha1"
	"crypto/sha256"
	"slices"
	"testing"

	"pgpfs/openpgp/internal/checkpoint"
)

// compareWithSHA256 compares EncryptWithSHA256 with the standard library,
// starting lead bytes into a stream.
func compareWithSHA256(t *testing.T, key []byte, lead int, p, other []byte) {
	t.Helper()
	s, start := mustSealer(t, key, available), noise(7, lead)
	plain := slices.Concat(start, p)
	s.Encrypt(start, start)
	h := checkpoint.NewHasher(crypto.SHA256, noise(lead, sha256.BlockSize))
	chain := bytes.Clone(h.State())

	encrypted, hashed := s.EncryptWithSHA256(p, chain, other)
	s.Encrypt(p[encrypted:], p[encrypted:])
	h.Write(other[:hashed])

	if !bytes.Equal(slices.Concat(start, p), reference(t, key, [blockSize]byte{}, plain)) || s.Sum() != sha1.Sum(plain) {
		t.Fatalf("wrong ciphertext or digest of %d bytes after %d", len(p), lead)
	}
	if !bytes.Equal(chain, h.State()) {
		t.Fatalf("wrong chaining value after %d of %d bytes", hashed, len(other))
	}
	if could := min(len(p)-sha1.BlockSize, len(other)); s.FusesSHA256() && could >= scheduleSize && hashed <= could-sha256.BlockSize {
		t.Fatalf("only %d bytes of %d were hashed", hashed, could)
	}
}

func FuzzEncryptWithSHA256(f *testing.F) {
	for i := range 4 * sha256.BlockSize {
		f.Add(uint16(i), uint8(i), uint16(scheduleSize-70+17*i), uint16(scheduleSize-5+16*(i^5)))
	}
	f.Add(uint16(2), uint8(18), uint16(Stride+8), uint16(Stride))
	f.Fuzz(func(t *testing.T, seed uint16, lead uint8, length, otherLength uint16) {
		keySize := []int{32, 32, 32, 32, 32, 32, 24, 16}[seed%8]
		compareWithSHA256(t, noise(int(seed), keySize), int(lead), noise(int(seed)+1, int(length)), noise(int(seed)+2, int(otherLength)))
	})
}
