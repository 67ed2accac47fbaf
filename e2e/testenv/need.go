// Package testenv fits tests to the machine that runs them. Need and NeedFUSE
// skip a test that cannot run here, and say what to install. Sweep removes the
// mounts that a test process leaves, however that process ends.
//
// It is for this project's tests only, and is no part of the stable API.
package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// debianPackage names the package of each tool that a minimal Debian lacks.
var debianPackage = map[string]string{
	"encfs":            "encfs",
	"fio":              "fio",
	"fusermount":       "fuse3",
	"fusermount3":      "fuse3",
	"getfacl":          "acl",
	"getfattr":         "attr",
	"git":              "git",
	"gpg":              "gnupg",
	"gpg-agent":        "gnupg",
	"gpgconf":          "gnupg",
	"mkfs.exfat":       "exfatprogs",
	"mount.exfat-fuse": "exfat-fuse",
	"mount.fuse3":      "fuse3",
	"rclone":           "rclone",
	"rnp":              "rnp",
	"rnpkeys":          "rnp",
	"rsync":            "rsync",
	"setfacl":          "acl",
	"setfattr":         "attr",
	"sftp-server":      "openssh-sftp-server",
	"sq":               "sq",
	"sqlite3":          "sqlite3",
	"sshfs":            "sshfs",
	"strace":           "strace",
	"syncthing":        "syncthing",
	"vim":              "vim",
}

// Need ends the test, naming the package to install, if a tool is missing.
func Need(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		LookPath(t, tool)
	}
}

// NeedToolsOf calls Need for each known tool that is a word of a shell script.
func NeedToolsOf(t testing.TB, script string) {
	t.Helper()
	for word := range strings.FieldsFuncSeq(script, func(r rune) bool { return strings.ContainsRune(" \t\n;|&()`", r) }) {
		if _, known := debianPackage[word]; known {
			Need(t, word)
		}
	}
}

// LookPath is Need for one tool, and returns its path.
func LookPath(t testing.TB, tool string) string {
	t.Helper()
	path, err := find(tool)
	if err != nil {
		Lacking(t, err)
	}
	return path
}

func find(tool string) (string, error) {
	if strings.Contains(tool, "/") {
		return tool, nil
	}
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/", "/usr/lib/openssh/"} {
		if path, err := exec.LookPath(dir + tool); err == nil {
			return path, nil
		}
	}
	pkg, known := debianPackage[tool]
	if !known {
		pkg = tool
	}
	return "", fmt.Errorf("%s is missing; install it (Debian: apt-get install %s)", tool, pkg)
}

// NeedFUSE ends the test unless every user of this machine can mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	if err := CheckFUSE(); err != nil {
		Lacking(t, err)
	}
}

// CheckFUSE says what keeps a normal user from mounting, and how to mend it.
func CheckFUSE() error {
	if _, err := find("fusermount3"); err != nil {
		return err
	}
	info, err := os.Stat("/dev/fuse")
	if err != nil {
		return fmt.Errorf("%w; run `modprobe fuse`, or give the container --device /dev/fuse", err)
	}
	if info.Mode().Perm()&0o006 != 0o006 {
		return errors.New("normal users cannot open /dev/fuse; run `chmod 666 /dev/fuse`")
	}
	return nil
}

// InCI reports whether the machine is meant to have all that the tests need.
func InCI() bool { return os.Getenv("CI") != "" }

// Lacking skips a test that this machine is not set up for. In CI it fails the test.
func Lacking(t testing.TB, reason error) {
	t.Helper()
	if InCI() {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
