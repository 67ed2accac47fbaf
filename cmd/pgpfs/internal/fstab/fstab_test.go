package fstab

import (
	"os"
	"slices"
	"strings"
	"testing"

	"pgpfs/cmd/pgpfs/internal/exit"
)

func TestHelperOptionsBecomeFlags(t *testing.T) {
	call, err := Parse([]string{"/v", "/m", "-v", "-o",
		`ro,noauto,x-systemd.idle-timeout=1,allow-other,idle=5m,passphrase_cmd="echo a,b=c",setuid=a,home=/h,dev,suid`, "-t", "fuse.pgpfs"})
	want := []string{"mount", "--quiet=false", "--read-only", "--allow-other", "--idle=5m", "--passphrase-cmd=echo a,b=c", "--", "/v", "/m"}
	if err != nil || !slices.Equal(call.Args, want) || call.account != "a" || call.home != "/h" {
		t.Errorf("got %+v, %v", call, err)
	}
	for _, options := range []string{"idle", "setuid=", "sync", "passphrase=secret"} {
		if _, err := Parse([]string{"/v", "/m", "-o", options}); exit.CodeOf(err) != exit.Usage || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v", options, err)
		}
	}
}

func FuzzHelperOptions(f *testing.F) {
	f.Add(`ro,passphrase_cmd="a,b",home=/h`)
	f.Fuzz(func(t *testing.T, options string) {
		call, err := Parse([]string{"/v", "/m", "-o", options})
		if err == nil && slices.Index(call.Args, "--") != len(call.Args)-3 {
			t.Errorf("%q changed the operands: %q", options, call.Args)
		}
	})
}

func TestLaterOptionsTurnFlagsOff(t *testing.T) {
	call, err := Parse([]string{"/v", "/m", "-o", "ro,noexec,rw,exec"})
	want := []string{"mount", "--quiet=true", "--read-only", "--no-exec", "--read-only=false", "--no-exec=false", "--", "/v", "/m"}
	if err != nil || !slices.Equal(call.Args, want) {
		t.Errorf("got %q, %v", call.Args, err)
	}
}

func TestEveryOptionIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/install.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range flagOptions() {
		if !strings.Contains(string(manual), "`"+o.name) {
			t.Errorf("the manual lacks the mount option %s", o.name)
		}
	}
}
