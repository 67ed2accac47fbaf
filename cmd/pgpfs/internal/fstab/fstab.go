// Package fstab lets mount(8) run pgpfs, for lines in /etc/fstab and for systemd
// mount units.
//
// Parse turns the arguments of a mount helper into the command line of pgpfs mount,
// which main then runs as usual. The options are derived from the flags of
// daemon.Options, so a new flag needs no change here. The options setuid= and home=
// have no flag: Call.SetUpProcess applies them to the process.
package fstab

import (
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"pgpfs/cmd/pgpfs/internal/daemon"
	"pgpfs/cmd/pgpfs/internal/exit"
)

// IsHelper reports whether mount(8) is the caller. It runs this program by
// the link mount.fuse.pgpfs; where there is no such link, mount.fuse3 runs
// "pgpfs VAULT DIR -o OPTIONS".
func IsHelper(argv []string) bool {
	return strings.HasPrefix(filepath.Base(argv[0]), "mount.") ||
		len(argv) == 5 && argv[3] == "-o" && strings.Contains(argv[1], "/")
}

// Call is a call by mount(8), translated.
type Call struct {
	Args []string // the command line of pgpfs mount, without the program's name
	Fake bool     // mount -f: check the options, but do not mount

	account string // the user to mount as
	home    string // the value for PGPFS_HOME
}

// option is an fstab option that stands for a flag of pgpfs mount.
type option struct {
	name       string
	flag       string
	takesValue bool
	opposite   string // the option that turns the flag off, if there is one
}

// flagOptions returns an option for each flag of daemon.Options and for the
// passphrase flags. It has the flag's name, unless mount(8) has one for it.
func flagOptions() []option {
	var options []option
	daemon.NewOptions("").Flags().VisitAll(func(f *pflag.Flag) {
		o := option{name: strings.ReplaceAll(f.Name, "-", "_"), flag: "--" + f.Name, takesValue: f.NoOptDefVal == ""}
		switch f.Name {
		case "read-only":
			o.name, o.opposite = "ro", "rw"
		case "no-exec":
			o.name, o.opposite = "noexec", "exec"
		case "quiet":
			return // mount -v decides this
		}
		options = append(options, o)
	})
	return append(options,
		option{name: "passphrase_file", flag: "--passphrase-file", takesValue: true},
		option{name: "passphrase_cmd", flag: "--passphrase-cmd", takesValue: true})
}

// findOption returns the option called name, or the zero option.
func findOption(name string) (_ option, known bool) {
	for _, o := range flagOptions() {
		if name == o.name {
			return o, true
		}
		if name == o.opposite && name != "" {
			return option{name: name, flag: o.flag + "=false"}, true
		}
	}
	return option{}, false
}

// optionNames lists the options for an error message.
func optionNames() string {
	var names []string
	for _, o := range flagOptions() {
		if o.takesValue {
			o.name += "="
		}
		names = append(names, o.name)
	}
	return strings.Join(names, ", ") + ", home= and setuid="
}

// The options that are for mount(8) and systemd, or that change nothing here.
// A mount is always nosuid and nodev; mount.fuse3 adds suid and dev unasked.
var ignoredOptions = []string{
	"", "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev", "comment",
	"suid", "nosuid", "dev", "nodev", "async", "default_permissions",
	"atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "lazytime", "nolazytime",
}

// Parse reads the arguments of an external helper, as in mount(8):
//
//	VAULT DIR [-sfnv] [-o OPTIONS] [-t TYPE]
func Parse(args []string) (Call, error) {
	var call Call
	flags := pflag.NewFlagSet("mount.fuse.pgpfs", pflag.ContinueOnError)
	flags.Usage = func() {}
	sloppy := flags.BoolP("sloppy", "s", false, "")
	verbose := flags.BoolP("verbose", "v", false, "")
	options := flags.StringArrayP("options", "o", nil, "")
	flags.BoolVarP(&call.Fake, "fake", "f", false, "")
	flags.BoolP("no-mtab", "n", false, "")
	flags.StringP("types", "t", "", "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 2 {
		return call, exit.Usagef("usage: mount -t fuse.pgpfs VAULT DIR [-o OPTIONS]")
	}

	call.Args = []string{"mount", "--quiet=" + strconv.FormatBool(!*verbose)}
	for _, text := range splitOptions(strings.Join(*options, ",")) {
		written, value, hasValue := strings.Cut(text, "=")
		name := strings.ReplaceAll(written, "-", "_")
		o, known := findOption(name)
		takesValue := o.takesValue || name == "setuid" || name == "home"
		switch {
		case takesValue && value == "":
			return call, exit.Usagef("the mount option %s needs a value", written)
		case known && hasValue:
			call.Args = append(call.Args, o.flag+"="+value)
		case known:
			call.Args = append(call.Args, o.flag)
		case name == "setuid":
			call.account = value
		case name == "home":
			call.home = value
		case name == "remount":
			return call, exit.Usagef("a mount cannot be changed while it serves\nunmount it and mount it again")
		case *sloppy || slices.Contains(ignoredOptions, name) || strings.HasPrefix(strings.ToLower(name), "x_"):
		default:
			return call, exit.Usagef("unknown mount option %q\npgpfs takes %s", written, optionNames())
		}
	}
	call.Args = append(append(call.Args, "--"), flags.Args()...)
	return call, nil
}

// splitOptions splits at the commas that are not between double quotes.
func splitOptions(list string) []string {
	quoted := false
	options := strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
	for i, text := range options {
		if name, value, ok := strings.Cut(text, `="`); ok && !strings.Contains(name, "=") {
			options[i] = name + "=" + strings.TrimSuffix(value, `"`)
		}
	}
	return options
}
