package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var awkwardNames = map[string]string{
	"plain é 名.txt":    "plain é 名.txt",
	"a\nb\r\t":         `a\nb\r\t`,
	"\x1b[2J\x7f":      `\x1b[2J\x7f`,
	"\u009b\u2028":     `\u009b\u2028`,
	"exe.\u202etxt":    `exe.\u202etxt`,
	"\xff\ufffd":       `\xff` + "\ufffd",
	`it's $x \n "*"`:   `it's $x \n "*"`,
	"it's\x01 \\ $(x)": `it's\x01 \ $(x)`,
	"":                 "",
}

func TestEscape(t *testing.T) {
	for name, want := range awkwardNames {
		if got := escape(name); got != want {
			t.Errorf("escape(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestShellQuoteSurvivesAShell(t *testing.T) {
	for name := range awkwardNames {
		shell := exec.Command("bash", "-c", "printf '[%s]' "+escape(shellQuote(name)))
		shell.Env = []string{"LC_ALL=C.UTF-8"}
		if got, err := shell.Output(); err != nil || string(got) != "["+name+"]" {
			t.Errorf("%q came back as %q, %v", name, got, err)
		}
	}
}

func TestJSONIsSafeAndKeepsItsMeaning(t *testing.T) {
	for name := range awkwardNames {
		var out bytes.Buffer
		if err := (&app{stdout: &out}).printJSON(name); err != nil {
			t.Fatal(err)
		}
		var back string
		if err := json.Unmarshal(out.Bytes(), &back); err != nil || back != strings.ToValidUTF8(name, "\ufffd") {
			t.Errorf("%q came back as %q, %v", name, back, err)
		}
		if line := strings.TrimSuffix(out.String(), "\n"); escape(line) != line {
			t.Errorf("%q has a control character", line)
		}
	}
}

func TestEachCauseHasItsOwnExitCode(t *testing.T) {
	seen := map[exitCode]bool{}
	for _, row := range exitCodes {
		if seen[row.code] {
			t.Errorf("%d is used twice", row.code)
		}
		seen[row.code] = true
		for _, cause := range row.causes {
			if got := exitCodeOf(fmt.Errorf("wrapped: %w", cause)); got != row.code {
				t.Errorf("%v gives %d, want %d", cause, got, row.code)
			}
		}
	}
}

func TestEverythingIsDocumented(t *testing.T) {
	data, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	manual := string(data)
	for _, row := range exitCodes {
		if line := fmt.Sprintf("| %d | %s |", row.code, row.meaning); !strings.Contains(manual, line) {
			t.Errorf("the manual lacks %s", line)
		}
	}
	walkCommands(newRootCommand(&app{}), func(c *cobra.Command) {
		if !c.IsAvailableCommand() || c.HasSubCommands() || c.Parent().Name() == "completion" {
			return
		}
		if c.Example == "" {
			t.Errorf("%s has no example", c.CommandPath())
		}
		if !strings.Contains(manual, "`"+strings.TrimPrefix(c.CommandPath(), "pgpfs ")) {
			t.Errorf("the manual lacks %s", c.CommandPath())
		}
		if c.GroupID == groupMessages || c.Parent().Name() == "key" {
			return // their flags are on pages of their own
		}
		c.Flags().VisitAll(func(f *pflag.Flag) {
			if !f.Hidden && !strings.Contains(manual, "--"+f.Name) {
				t.Errorf("the manual lacks %s --%s", c.CommandPath(), f.Name)
			}
		})
	})
}

func TestHelperOptionsBecomeFlags(t *testing.T) {
	call, err := parseHelperCall([]string{"/v", "/m", "-v", "-o",
		`ro,noauto,x-systemd.idle-timeout=1,allow-other,idle=5m,passphrase_cmd="echo a,b=c",setuid=a,home=/h,dev,suid`, "-t", "fuse.pgpfs"})
	want := []string{"mount", "--quiet=false", "--read-only", "--allow-other", "--idle=5m", "--passphrase-cmd=echo a,b=c", "--", "/v", "/m"}
	if err != nil || !slices.Equal(call.args, want) || call.account != "a" || call.home != "/h" {
		t.Errorf("got %+v, %v", call, err)
	}
	for _, options := range []string{"idle", "setuid=", "sync", "passphrase=secret"} {
		if _, err := parseHelperCall([]string{"/v", "/m", "-o", options}); exitCodeOf(err) != exitUsage || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v", options, err)
		}
	}
}

func FuzzHelperOptions(f *testing.F) {
	f.Add(`ro,passphrase_cmd="a,b",home=/h`)
	f.Fuzz(func(t *testing.T, options string) {
		call, err := parseHelperCall([]string{"/v", "/m", "-o", options})
		if err == nil && slices.Index(call.args, "--") != len(call.args)-3 {
			t.Errorf("%q changed the operands: %q", options, call.args)
		}
	})
}
