//go:build !(amd64 || arm64) || purego

package cfb

var available features

// This build has no kernels, so available never selects them.

func subWord(uint32) uint32                                              { panic("unreachable") }
func encryptBlocks(*schedule, []byte, []byte, *[blockSize]byte)          { panic("unreachable") }
func decryptBlocks(*schedule, []byte, []byte, *[blockSize]byte)          { panic("unreachable") }
func decryptWide(*schedule, []byte, []byte, *[blockSize]byte)            { panic("unreachable") }
func countWide(*schedule, []byte, []byte, *[blockSize]byte)              { panic("unreachable") }
func sealBlocks(*schedule, []byte, []byte, *[blockSize]byte, *[5]uint32) { panic("unreachable") }

func sealBeside(*schedule, []byte, *[blockSize]byte, *[5]uint32, *[8]uint32, *[2]uint32, *byte) {
	panic("unreachable")
}
