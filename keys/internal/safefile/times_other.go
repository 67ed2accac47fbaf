//go:build !linux

package safefile

func keepsDirectoryTimes(string) bool { return false }
