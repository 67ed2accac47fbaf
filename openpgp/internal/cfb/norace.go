//go:build !race

package cfb

func noteAccess(_, _ []byte) {}
