//go:build !race

package cfb

func tellRaceDetector(_, _ []byte) {}
