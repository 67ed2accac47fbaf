package main

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/pflag"
)

// isMountHelper reports whether mount(8) is the caller. It runs this program by
// the link mount.fuse.pgpfs; where there is no such link, mount.fuse3 runs
// "pgpfs VAULT DIR -o OPTIONS".
func isMountHelper(argv []string) bool {
	return strings.HasPrefix(filepath.Base(argv[0]), "mount.") ||
		len(argv) == 5 && argv[3] == "-o" && strings.Contains(argv[1], "/")
}

// helperCall is a call of mount(8), translated.
type helperCall struct {
	args    []string // for pgpfs
	account string   // to mount as
	home    string   // PGPFS_HOME
	fake    bool     // mount -f: do everything but mount
}

// The options that stand for a flag of pgpfs mount.
var helperFlags = map[string]string{
	"ro":              "--read-only",
	"rw":              "--read-only=false",
	"noexec":          "--no-exec",
	"exec":            "--no-exec=false",
	"allow_other":     "--allow-other",
	"allow_unsigned":  "--allow-unsigned",
	"idle":            "--idle",
	"passphrase_file": "--passphrase-file",
	"passphrase_cmd":  "--passphrase-cmd",
}

// The options that are for mount(8) and systemd, or that change nothing here.
// A mount is always nosuid and nodev; mount.fuse3 adds suid and dev unasked.
var ignoredOptions = []string{
	"", "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev", "comment",
	"suid", "nosuid", "dev", "nodev", "async", "default_permissions",
	"atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "lazytime", "nolazytime",
}

// parseHelperCall reads the arguments of an external helper, as in mount(8):
//
//	VAULT DIR [-sfnv] [-o OPTIONS] [-t TYPE]
func parseHelperCall(args []string) (helperCall, error) {
	var call helperCall
	flags := pflag.NewFlagSet("mount.fuse.pgpfs", pflag.ContinueOnError)
	flags.Usage = func() {}
	sloppy := flags.BoolP("sloppy", "s", false, "")
	verbose := flags.BoolP("verbose", "v", false, "")
	options := flags.StringArrayP("options", "o", nil, "")
	flags.BoolVarP(&call.fake, "fake", "f", false, "")
	flags.BoolP("no-mtab", "n", false, "")
	flags.StringP("types", "t", "", "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 2 {
		return call, usagef("usage: mount -t fuse.pgpfs VAULT DIR [-o OPTIONS]")
	}

	call.args = []string{"mount", "--quiet=" + strconv.FormatBool(!*verbose)}
	for _, option := range splitOptions(strings.Join(*options, ",")) {
		written, value, hasValue := strings.Cut(option, "=")
		name := strings.ReplaceAll(written, "-", "_")
		flag, known := helperFlags[name]
		takesValue := slices.Contains([]string{"idle", "passphrase_file", "passphrase_cmd", "setuid", "home"}, name)
		switch {
		case takesValue && value == "":
			return call, usagef("the mount option %s needs a value", written)
		case known && hasValue:
			call.args = append(call.args, flag+"="+value)
		case known:
			call.args = append(call.args, flag)
		case name == "setuid":
			call.account = value
		case name == "home":
			call.home = value
		case name == "remount":
			return call, usagef("a mount cannot be changed while it serves\nunmount it and mount it again")
		case *sloppy || slices.Contains(ignoredOptions, name) || strings.HasPrefix(strings.ToLower(name), "x_"):
		default:
			return call, usagef("unknown mount option %q\npgpfs takes ro, noexec, allow_other, allow_unsigned, idle=, passphrase_file=, passphrase_cmd=, home= and setuid=", written)
		}
	}
	call.args = append(append(call.args, "--"), flags.Args()...)
	return call, nil
}

// splitOptions splits at the commas that are not between double quotes.
func splitOptions(list string) []string {
	quoted := false
	options := strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
	for i, option := range options {
		if name, value, ok := strings.Cut(option, `="`); ok && !strings.Contains(name, "=") {
			options[i] = name + "=" + strings.TrimSuffix(value, `"`)
		}
	}
	return options
}

// enter makes this process look like a login of the user whose keys are to be
// used. At boot there is no HOME, and after setuid= it is still root's.
func (call helperCall) enter() error {
	if call.account != "" {
		if err := becomeUser(call.account); err != nil {
			return fmt.Errorf("setuid=%s: %w", call.account, err)
		}
	}
	var home syscall.Stat_t
	if syscall.Stat(os.Getenv("HOME"), &home) != nil || int(home.Uid) != os.Geteuid() {
		for _, name := range []string{"XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR", "GNUPGHOME"} {
			if err := os.Unsetenv(name); err != nil {
				return err
			}
		}
		if account, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil {
			if err := os.Setenv("HOME", account.HomeDir); err != nil {
				return err
			}
		}
	}
	if os.Getenv("PATH") == "" {
		if err := os.Setenv("PATH", "/usr/local/bin:/usr/bin:/bin"); err != nil {
			return err
		}
	}
	if call.home != "" {
		return os.Setenv("PGPFS_HOME", call.home)
	}
	return nil
}

func becomeUser(name string) error {
	account, err := user.Lookup(name)
	if err != nil {
		return err
	}
	groups, err := account.GroupIds()
	if err != nil {
		return err
	}
	ids := make([]int, 0, len(groups)+2)
	for _, text := range append([]string{account.Uid, account.Gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return err
		}
		ids = append(ids, id)
	}
	if ids[0] == os.Geteuid() {
		return nil
	}
	if err := syscall.Setgroups(ids[2:]); err != nil {
		return err
	}
	if err := syscall.Setgid(ids[1]); err != nil {
		return err
	}
	if err := syscall.Setuid(ids[0]); err != nil {
		return err
	}
	return forbidCoreDumps() // a change of user resets the flag
}
