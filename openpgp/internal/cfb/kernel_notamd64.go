//go:build !amd64 || purego

package cfb

// Only amd64 has these kernels, so available never selects them.

func decryptWide(*schedule, []byte, []byte, *[blockSize]byte)            { panic("unreachable") }
func countWide(*schedule, []byte, []byte, *[blockSize]byte)              { panic("unreachable") }
func sealBlocks(*schedule, []byte, []byte, *[blockSize]byte, *[5]uint32) { panic("unreachable") }

func sealWithSHA256(*schedule, []byte, *[blockSize]byte, *[5]uint32, *[8]uint32, *[2]uint32, *byte) {
	panic("unreachable")
}
