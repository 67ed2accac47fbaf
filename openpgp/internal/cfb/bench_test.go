package cfb

import (
	"fmt"
	"testing"
)

// benchmark times AES-256 on a small file's and on a large write's worth of
// data, skipping variants whose kernel the operation does not use.
func benchmark(b *testing.B, skip func(features) bool, prepare func(key []byte, use features) func(dst, src []byte)) {
	for _, v := range variants() {
		if skip(v.use) {
			continue
		}
		for _, size := range []int{1 << 10, 128 << 10} {
			b.Run(fmt.Sprintf("%s/%dKiB", v.name, size>>10), func(b *testing.B) {
				crypt, dst, src := prepare(noise(1, 32), v.use), make([]byte, size), noise(2, size)
				b.SetBytes(int64(size))
				for b.Loop() {
					crypt(dst, src)
				}
			})
		}
	}
}

func BenchmarkEncrypt(b *testing.B) {
	benchmark(b, func(f features) bool { return f.wide || f.fused }, func(key []byte, use features) func(dst, src []byte) {
		c, iv := mustCipher(b, key, use), someIV
		return func(dst, src []byte) { c.Encrypt(dst, src, &iv) }
	})
}

func BenchmarkDecrypt(b *testing.B) {
	benchmark(b, func(f features) bool { return f.fused }, func(key []byte, use features) func(dst, src []byte) {
		c, iv := mustCipher(b, key, use), someIV
		return func(dst, src []byte) { c.Decrypt(dst, src, &iv) }
	})
}

func BenchmarkSealer(b *testing.B) {
	benchmark(b, func(f features) bool { return f.wide }, func(key []byte, use features) func(dst, src []byte) {
		return mustSealer(b, key, use).Encrypt
	})
}

func BenchmarkNew(b *testing.B) {
	key := noise(1, 32)
	for b.Loop() {
		if _, err := New(key); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkEncryptWithSHA256(b *testing.B) {
	s, p, other, chain := mustSealer(b, noise(1, 32), available), noise(2, Stride), noise(3, Stride), noise(4, 32)
	if !s.FusesSHA256() {
		b.Skip("this processor or build has no such kernel")
	}
	b.SetBytes(Stride)
	for b.Loop() {
		s.EncryptWithSHA256(p, chain, other)
	}
}
