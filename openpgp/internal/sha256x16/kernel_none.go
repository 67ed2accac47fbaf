//go:build !amd64 || purego

package sha256x16

// Available says whether this processor and build can run the package.
const Available = false

func compress(*State, *[Lanes]*byte, int)                     { panic("unreachable") }
func expand(*Schedule, *[Lanes * BlockSize]byte, *[Lanes]int) { panic("unreachable") }
