//go:build !amd64 || purego

package sha256x16

// Available says whether this processor and build can run [State.Compress].
const Available = false

func compress(*State, *byte, int, int) {}
