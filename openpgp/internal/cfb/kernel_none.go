//go:build !(amd64 || arm64) || purego

package cfb

var available features

// This build has no kernels, so available never selects them.

func subWord(uint32) uint32                                     { panic("unreachable") }
func encryptBlocks(*schedule, []byte, []byte, *[blockSize]byte) { panic("unreachable") }
func decryptBlocks(*schedule, []byte, []byte, *[blockSize]byte) { panic("unreachable") }
