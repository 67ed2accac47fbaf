//go:build race

package cfb

import (
	"runtime"
	"unsafe"
)

// tellRaceDetector tells the race detector what a kernel is about to read and write.
// It cannot see into assembly, and would miss a buffer shared by mistake.
func tellRaceDetector(dst, src []byte) {
	if len(src) > 0 {
		runtime.RaceReadRange(unsafe.Pointer(&src[0]), len(src))
		runtime.RaceWriteRange(unsafe.Pointer(&dst[0]), len(src))
	}
}
