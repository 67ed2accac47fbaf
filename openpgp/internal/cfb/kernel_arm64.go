//go:build !purego

package cfb

import "golang.org/x/sys/cpu"

var available = features{aes: cpu.ARM64.HasAES}
