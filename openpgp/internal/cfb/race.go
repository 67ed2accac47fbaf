//go:build race

package cfb

import (
	"runtime"
	"unsafe"
)

// noteAccess tells the race detector what a kernel is about to read and write.
// It cannot see into assembly, and would miss a buffer shared by mistake.
func noteAccess(dst, src []byte) {
	if len(src) > 0 {
		runtime.RaceReadRange(unsafe.Pointer(&src[0]), len(src))
		runtime.RaceWriteRange(unsafe.Pointer(&dst[0]), len(src))
	}
}
