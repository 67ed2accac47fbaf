//go:build linux

package e2e

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"

	"pgpfs/e2e/internal/harness"
)

// posixExceptions are the tests of go-fuse's suite that do not pass, with the
// outcome and a phrase of the output that show it is for the known reason.
var posixExceptions = map[string]struct{ verdict, output string }{
	// The test expects a process to conflict with its own fcntl lock. POSIX says
	// it does not, and the test fails on a plain directory in the same way.
	"FcntlFlockLocksFile": {"FAIL", "FcntlFlock returned <nil>, expected EAGAIN"},
	// Attributes are kept in the signature, and GnuPG limits its size. The test
	// wants more than 8 KiB, which ext4 refuses too.
	"XAttrLarge": {"SKIP", "does not support large xattrs"},
}

func TestPosixSuite(t *testing.T) {
	t.Parallel()
	harness.NeedFUSE(t)
	for _, v := range nameVariants {
		for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
			t.Run(v.name+"-"+name, func(t *testing.T) {
				t.Parallel()
				verdict, output := harness.Verdict(t, func(t *testing.T) { posixtest.All[name](t, v.mount(t).Dir) })
				want, ok := posixExceptions[name]
				if !ok {
					want.verdict = "PASS"
				}
				if verdict != "" && (verdict != want.verdict || !strings.Contains(output, want.output)) {
					t.Errorf("got %s, want %s %s\n%s", verdict, want.verdict, want.output, output)
				}
			})
		}
	}
}
