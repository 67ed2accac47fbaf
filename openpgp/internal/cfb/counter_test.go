package cfb

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"testing"
)

// compareCounter has a Counter undo, in buf, what the standard library sealed at off.
func compareCounter(t *testing.T, use features, key, buf []byte, off int) {
	t.Helper()
	block, blockErr := aes.NewCipher(key)
	gcm, gcmErr := cipher.NewGCM(block)
	c, err := newCounter(key, use)
	if err := errors.Join(blockErr, gcmErr, err); err != nil {
		t.Fatal(err)
	}
	nonce, plain := [12]byte(noise(off+int(key[0]), 12)), noise(len(buf), off+len(buf))
	sealed := gcm.Seal(nil, nonce[:], plain, nil)[off:len(plain)]
	decrypt := func(dst, src []byte) { c.Decrypt(dst, src, &nonce, off) }
	placement{dstOffset: 3, srcOffset: 5}.check(t, "Counter", sealed, plain[off:], decrypt)
	copy(buf, sealed)
	if decrypt(buf, buf); !bytes.Equal(buf, plain[off:]) {
		t.Fatalf("wrong %d bytes from %d, in place", len(buf), off)
	}
}

func FuzzCounter(f *testing.F) {
	for i := range uint8(24) {
		f.Add(i, i*i, 17-i)
	}
	f.Fuzz(func(t *testing.T, seed, skipped, units uint8) {
		off := int(skipped) * CounterUnit
		buf := make([]byte, min((1+int(units))*CounterUnit, maxRun-off))
		for _, v := range variants() {
			compareCounter(t, v.use, noise(int(seed), 16+8*int(seed%3)), buf, off)
		}
	})
}
