//go:build linux

package e2e

import (
	"os"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }
