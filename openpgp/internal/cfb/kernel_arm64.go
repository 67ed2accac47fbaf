//go:build !purego

package cfb

import "golang.org/x/sys/cpu"

var available = features{aes: cpu.ARM64.HasAES}

// Only amd64 has these kernels, so available never selects them.

func decryptWide(*schedule, []byte, []byte, *[blockSize]byte)            { panic("unreachable") }
func sealBlocks(*schedule, []byte, []byte, *[blockSize]byte, *[5]uint32) { panic("unreachable") }
