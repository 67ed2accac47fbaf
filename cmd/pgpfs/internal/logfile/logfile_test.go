package logfile

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestKeepsTheNewestRecordsAcrossRuns(t *testing.T) {
	path := filepath.Join(t.TempDir(), "logs", "x.log")
	opens := 0
	for run := range 3 {
		f, err := Open(path, 8, func(*os.File) error { opens++; return nil })
		if err != nil {
			t.Fatal(err)
		}
		for i := range 3 {
			if _, err := fmt.Fprintf(f, "%d.%d\n", run, i); err != nil {
				t.Fatal(err)
			}
		}
	}
	for name, want := range map[string]string{path + ".1": "2.0\n2.1\n", path: "2.2\n"} {
		if got, err := os.ReadFile(name); err != nil || string(got) != want {
			t.Errorf("%s holds %q, %v; want %q", name, got, err, want)
		}
		if info, err := os.Stat(name); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is not private: %v, %v", name, info, err)
		}
	}
	if opens != 3+4 {
		t.Errorf("told of %d files, want 3 runs and 4 rotations", opens)
	}
}
