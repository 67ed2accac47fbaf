//go:build !purego

package cfb

import "golang.org/x/sys/cpu"

var available = detect()

// detect asks CPUID for what package cpu leaves out: the SHA extensions, and
// VAES on CPUs without AVX-512.
func detect() features {
	if !cpu.X86.HasAES {
		return features{}
	}
	const (
		extendedLeaf = 7
		shaInEBX     = 1 << 29
		vaesInECX    = 1 << 9
	)
	var ebx, ecx uint32
	if lastLeaf, _, _ := cpuid(0); lastLeaf >= extendedLeaf {
		_, ebx, ecx = cpuid(extendedLeaf)
	}
	return features{
		aes:   true,
		wide:  ecx&vaesInECX != 0 && cpu.X86.HasAVX2 && vaesWorks(),
		fused: ebx&shaInEBX != 0 && cpu.X86.HasSSE41,
	}
}

func cpuid(leaf uint32) (eax, ebx, ecx uint32)

// vaesWorks is false under QEMU 7.2, whose emulated VAESENC computes both
// halves of a register from the low one. Every large file would look damaged.
func vaesWorks() bool

// decryptWide is decryptBlocks for a positive multiple of wideSize bytes.
//
//go:noescape
func decryptWide(s *schedule, dst, src []byte, iv *[blockSize]byte)

// countWide adds to src, a positive multiple of wideSize bytes, the key stream of
// the counter blocks from first on.
//
//go:noescape
func countWide(s *schedule, dst, src []byte, first *[blockSize]byte)

// sealBlocks is encryptBlocks for AES-256 and a positive multiple of 64 bytes.
// It also advances the SHA-1 chaining value h over src.
//
//go:noescape
func sealBlocks(s *schedule, dst, src []byte, iv *[blockSize]byte, h *[5]uint32)

// sealWithSHA256 is sealBlocks in place, for at most sixteen blocks of the hash. It
// also runs SHA-256's rounds over as many blocks of other, whose schedule starts
// at words. chain is in the order that the instructions want.
//
//go:noescape
func sealWithSHA256(s *schedule, p []byte, iv *[blockSize]byte, h *[5]uint32, chain *[8]uint32, words *[2]uint32, other *byte)
