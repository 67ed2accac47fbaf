//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"pgpfs/e2e/internal/harness"
)

// TestScripts runs testdata/script. Each script starts in the home of a user
// who has no key yet.
func TestScripts(t *testing.T) {
	t.Parallel()
	harness.NeedFUSE(t)
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			tb := env.T().(testing.TB)
			u := harness.NewUser(tb, "A")
			bin := harness.TempDir(tb)
			env.Vars = append(env.Vars, u.Env...)
			env.Setenv("PATH", bin+":"+os.Getenv("PATH"))
			env.Cd = u.Home
			return errors.Join(os.Symlink(harness.Binary(tb), filepath.Join(bin, "pgpfs")), os.CopyFS(u.Home, os.DirFS(env.WorkDir)))
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"pgpfs": func(ts *testscript.TestScript, neg bool, args []string) {
				cliExits(ts, neg, append([]string{"0"}, args...))
			},
			"exits":   cliExits,
			"json":    cliJSON,
			"flip":    cliFlip,
			"mounted": cliMounted,
		},
	})
}

// exits CODE ARG... runs pgpfs and checks its exit code.
func cliExits(ts *testscript.TestScript, neg bool, args []string) {
	if neg {
		ts.Fatalf("say which exit code is due: exits CODE ARG...")
	}
	code := 0
	err := ts.Exec("timeout", append([]string{"--signal=QUIT", strconv.Itoa(int(harness.Timeout().Seconds())), "pgpfs"}, args[1:]...)...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// json FILE PATH REGEXP matches the whole of one value, such as vaults.0.id, as
// compact JSON. The step len gives the length of a list.
func cliJSON(ts *testscript.TestScript, neg bool, args []string) {
	var value any
	ts.Check(json.Unmarshal([]byte(ts.ReadFile(args[0])), &value))
	for step := range strings.SplitSeq(args[1], ".") {
		list, isList := value.([]any)
		object, _ := value.(map[string]any)
		field, isField := object[step]
		switch i, err := strconv.Atoi(step); {
		case isList && step == "len":
			value = len(list)
		case err == nil && i < len(list):
			value = list[i]
		case isField:
			value = field
		default:
			ts.Fatalf("no %q in %v", step, value)
		}
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	ts.Check(encoder.Encode(value))
	if regexp.MustCompile(`^(`+args[2]+`)\n$`).MatchString(text.String()) == neg {
		ts.Fatalf("%s is %s", args[1], text.String())
	}
}

// flip FILE inverts the byte in the middle of a file.
func cliFlip(ts *testscript.TestScript, _ bool, args []string) {
	data := []byte(ts.ReadFile(args[0]))
	data[len(data)/2] ^= 0xff
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), data, 0o600))
}

// mounted DIR checks the mount table.
func cliMounted(ts *testscript.TestScript, neg bool, args []string) {
	if harness.Mounted(ts.MkAbs(args[0])) == neg {
		ts.Fatalf("mounted is %v", neg)
	}
}
