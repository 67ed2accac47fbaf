//go:build (amd64 || arm64) && !purego

package cfb

// subWord applies the AES S-box to each byte of w.
func subWord(w uint32) uint32

// encryptBlocks encrypts src, a positive number of whole blocks, and advances
// iv. Like every kernel, it trusts that checkBuffers has passed.
//
//go:noescape
func encryptBlocks(s *schedule, dst, src []byte, iv *[blockSize]byte)

// decryptBlocks reverses encryptBlocks.
//
//go:noescape
func decryptBlocks(s *schedule, dst, src []byte, iv *[blockSize]byte)
