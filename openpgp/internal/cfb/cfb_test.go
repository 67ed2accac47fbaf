package cfb

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
)

type variant struct {
	name string
	use  features
}

// variants lists the portable code and every kernel that this CPU can run.
func variants() []variant {
	all := []variant{{"portable", features{}}}
	if available.aes {
		all = append(all, variant{"aes", features{aes: true}})
	}
	if available.wide {
		all = append(all, variant{"wide", features{aes: true, wide: true}})
	}
	if available.fused {
		all = append(all, variant{"fused", features{aes: true, fused: true}})
	}
	return all
}

func eachVariantAndKey(t *testing.T, test func(t *testing.T, use features, key []byte)) {
	for _, v := range variants() {
		for _, size := range []int{16, 24, 32} {
			t.Run(fmt.Sprintf("%s/AES-%d", v.name, 8*size), func(t *testing.T) {
				test(t, v.use, noise(size, size))
			})
		}
	}
}

// noise returns n bytes that depend only on seed.
func noise(seed, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(p)
	return p
}

func mustCipher(tb testing.TB, key []byte, use features) *Cipher {
	tb.Helper()
	c := new(Cipher)
	if err := c.init(key, use); err != nil {
		tb.Fatal(err)
	}
	return c
}

func mustSealer(tb testing.TB, key []byte, use features) *Sealer {
	tb.Helper()
	s, err := newSealer(key, use)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

// reference encrypts with the standard library.
func reference(tb testing.TB, key []byte, iv [blockSize]byte, plain []byte) []byte {
	tb.Helper()
	block, err := aes.NewCipher(key)
	if err != nil {
		tb.Fatal(err)
	}
	out := make([]byte, len(plain))
	cipher.NewCFBEncrypter(block, iv[:]).XORKeyStream(out, plain) //nolint:staticcheck // The format needs CFB.
	return out
}

// placement says where a call finds its buffers.
type placement struct {
	dstOffset, srcOffset int
	inPlace              bool
}

// check runs crypt over in and expects want, with no other byte changed.
func (p placement) check(t *testing.T, what string, in, want []byte, crypt func(dst, src []byte)) {
	t.Helper()
	embed := func(offset int, data []byte) []byte {
		buf := bytes.Repeat([]byte{0xa5}, offset+len(data)+wideSize)
		copy(buf[offset:], data)
		return buf
	}
	src := embed(p.srcOffset, in)
	dst, dstOffset := src, p.srcOffset
	if !p.inPlace {
		dst, dstOffset = embed(p.dstOffset, make([]byte, len(in))), p.dstOffset
	}
	crypt(dst[dstOffset:], src[p.srcOffset:][:len(in)])
	if !bytes.Equal(dst, embed(dstOffset, want)) {
		t.Fatalf("%s of %d bytes, %+v: wrong output", what, len(in), p)
	}
	if !p.inPlace && !bytes.Equal(src, embed(p.srcOffset, in)) {
		t.Fatalf("%s of %d bytes, %+v: input changed", what, len(in), p)
	}
}

// compare holds all three operations to the standard library, each in two calls
// that meet at cut or, for a Cipher, at the block boundary before it.
func compare(t *testing.T, use features, key []byte, iv [blockSize]byte, plain []byte, cut int, p placement) {
	t.Helper()
	c, encrypted := mustCipher(t, key, use), reference(t, key, iv, plain)
	inTwoCalls := func(crypt func(dst, src []byte, iv *[blockSize]byte)) func(dst, src []byte) {
		return func(dst, src []byte) {
			state, n := iv, cut-cut%blockSize
			crypt(dst, src[:n], &state)
			if n > 0 && !bytes.Equal(state[:], encrypted[n-blockSize:n]) {
				t.Fatalf("after %d bytes, iv is not the last ciphertext block", n)
			}
			crypt(dst[n:], src[n:], &state)
		}
	}
	p.check(t, "Encrypt", plain, encrypted, inTwoCalls(c.Encrypt))
	p.check(t, "Decrypt", encrypted, plain, inTwoCalls(c.Decrypt))

	s := mustSealer(t, key, use)
	p.check(t, "Sealer", plain, reference(t, key, [blockSize]byte{}, plain), func(dst, src []byte) {
		s.Encrypt(dst, src[:cut])
		if s.Sum() != sha1.Sum(plain[:cut]) {
			t.Fatalf("wrong digest of %d bytes", cut)
		}
		s.Encrypt(dst[cut:], src[cut:])
	})
	if s.Sum() != sha1.Sum(plain) {
		t.Fatalf("wrong digest of %d bytes cut at %d", len(plain), cut)
	}
}

var someIV = [blockSize]byte(noise(1, blockSize))

func TestEveryShortLength(t *testing.T) {
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		for n := range minFused + wideSize + 1 {
			// A new key each time also exercises the key expansion.
			key := noise(n, len(key))
			compare(t, use, key, someIV, noise(n+1, n), n, placement{})
			compare(t, use, key, someIV, noise(n+2, n), 0, placement{inPlace: true})
		}
	})
}

func TestEveryCutAndAlignment(t *testing.T) {
	plain := noise(2, 2*minFused+sha1.BlockSize+5)
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		for i := range sha1.BlockSize + 1 {
			compare(t, use, key, someIV, plain, minFused+i, placement{dstOffset: i, srcOffset: 7 * i % 64})
			compare(t, use, key, someIV, plain, i, placement{srcOffset: i, inPlace: true})
		}
	})
}

func TestInputLongerThanOneRun(t *testing.T) {
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		for _, n := range []int{maxRun - 1, maxRun, maxRun + 1, 2*maxRun + 2*wideSize - 1} {
			compare(t, use, key, someIV, noise(n, n), 0, placement{})
			compare(t, use, key, someIV, noise(n, n), 19, placement{inPlace: true})
		}
	})
}

func TestSealerTakesAnyPieces(t *testing.T) {
	plain := noise(3, 100_000)
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		s, random := mustSealer(t, key, use), rand.New(rand.NewPCG(1, 2))
		got := bytes.Clone(plain)
		for rest := got; len(rest) > 0; {
			n := min(len(rest), random.IntN(2<<random.IntN(12)))
			s.Encrypt(rest, rest[:n])
			rest = rest[n:]
		}
		if !bytes.Equal(got, reference(t, key, [blockSize]byte{}, plain)) {
			t.Error("wrong ciphertext")
		}
		if s.Sum() != sha1.Sum(plain) {
			t.Error("wrong digest")
		}
	})
}

func TestCipherIsSafeToShare(t *testing.T) {
	plain := noise(4, 10_001)
	eachVariantAndKey(t, func(t *testing.T, use features, key []byte) {
		c, want := mustCipher(t, key, use), reference(t, key, someIV, plain)
		var users sync.WaitGroup
		for range 4 {
			users.Go(func() {
				encrypted, decrypted := make([]byte, len(plain)), make([]byte, len(plain))
				c.Encrypt(encrypted, plain, new(someIV))
				c.Decrypt(decrypted, want, new(someIV))
				if !bytes.Equal(encrypted, want) || !bytes.Equal(decrypted, plain) {
					t.Error("wrong output")
				}
			})
		}
		users.Wait()
	})
}

func TestOnlyAESKeySizesAreAccepted(t *testing.T) {
	for n := range 66 {
		_, cipherErr := New(make([]byte, n))
		_, sealerErr := NewSealer(make([]byte, n))
		valid := n == 16 || n == 24 || n == 32
		if (cipherErr == nil) != valid || (sealerErr == nil) != valid {
			t.Errorf("key of %d bytes: New: %v, NewSealer: %v", n, cipherErr, sealerErr)
		}
	}
}

func TestBadBuffersPanicBeforeAnyWrite(t *testing.T) {
	const n = 2 * minFused
	key, buf := noise(5, 32), make([]byte, 2*n)
	c := mustCipher(t, key, available)
	for op, crypt := range map[string]func(dst, src []byte){
		"Encrypt": func(dst, src []byte) { c.Encrypt(dst, src, new(someIV)) },
		"Decrypt": func(dst, src []byte) { c.Decrypt(dst, src, new(someIV)) },
		"Sealer":  mustSealer(t, key, available).Encrypt,
	} {
		for name, bad := range map[string]struct{ dst, src []byte }{
			"short output":  {buf[:n-1], buf[n:]},
			"output ahead":  {buf[n-1:], buf[:n]},
			"output behind": {buf, buf[1:][:n]},
		} {
			t.Run(op+"/"+name, func(t *testing.T) {
				defer func() {
					if message, _ := recover().(string); !strings.HasPrefix(message, "cfb: ") {
						t.Errorf("got panic %q, want this package's", message)
					}
					if !bytes.Equal(buf, make([]byte, len(buf))) {
						t.Error("buffer changed")
					}
				}()
				crypt(bad.dst, bad.src)
			})
		}
	}
}

func TestAllocationsDoNotGrowWithInput(t *testing.T) {
	key, buf := noise(6, 32), make([]byte, 4099)
	for _, v := range variants() {
		c, s := mustCipher(t, key, v.use), mustSealer(t, key, v.use)
		got := testing.AllocsPerRun(10, func() {
			iv := someIV
			c.Encrypt(buf, buf, &iv)
			c.Decrypt(buf, buf, &iv)
			s.Encrypt(buf, buf)
			s.Sum()
		})
		var limit float64
		switch {
		case !v.use.aes:
			limit = 3 // one block for each call through cipher.Block
		case v.use.fused: // crypto/sha1 allocates here, but only under -race
			s.mdc.Reset()
			limit = testing.AllocsPerRun(10, func() { _, _ = s.mdc.AppendBinary(s.scratch[:0]) })
		}
		if got > limit {
			t.Errorf("%s: %v allocations, want at most %v", v.name, got, limit)
		}
	}
}

func FuzzAgainstStandardLibrary(f *testing.F) {
	f.Add([]byte{}, []byte{}, []byte{}, uint16(0), uint8(0), uint8(0), true)
	f.Add(noise(1, 24), someIV[:], noise(2, 401), uint16(33), uint8(1), uint8(15), false)
	f.Add(noise(3, 32), someIV[:], noise(4, 3*minFused), uint16(minFused+7), uint8(0), uint8(3), true)
	f.Fuzz(func(t *testing.T, keyBytes, ivBytes, plain []byte, cut uint16, dstOffset, srcOffset uint8, inPlace bool) {
		var key [32]byte
		var iv [blockSize]byte
		keySize := max(16, copy(key[:], keyBytes)&^7)
		copy(iv[:], ivBytes)
		p := placement{int(dstOffset), int(srcOffset), inPlace}
		for _, v := range variants() {
			compare(t, v.use, key[:keySize], iv, plain, int(cut)%(len(plain)+1), p)
		}
	})
}
