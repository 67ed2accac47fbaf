package fs_test

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"pgpfs/e2e/testenv"
)

func TestMain(m *testing.M) {
	flag.Parse()
	os.Exit(testenv.Sweep(func() int {
		// An example has no way to skip itself.
		if err := testenv.CheckFUSE(); err != nil && !testenv.InCI() {
			fmt.Println("skipping ExampleMount:", err)
			skip := "^ExampleMount$"
			if others := flag.Lookup("test.skip").Value.String(); others != "" {
				skip += "|" + others
			}
			_ = flag.Set("test.skip", skip)
		}
		return m.Run()
	}))
}
