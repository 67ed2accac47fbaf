package daemon

import (
	"log/slog"
	"time"

	"github.com/spf13/pflag"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/fs"
	"pgpfs/keys"
)

// Options are the settings of one mount.
//
// A new mount flag is added in this file: a field here, a line in NewOptions,
// and its use in forKeys, forStore or forFS. It then reaches the daemon, and is
// an fstab option with "_" for "-", without further code.
type Options struct {
	Vault string // absolute
	Dir   string // absolute and resolved

	ReadOnly      bool
	NoExec        bool
	AllowOther    bool
	AllowUnsigned bool
	Idle          time.Duration
	Quiet         bool

	version string
	flags   *pflag.FlagSet
}

// NewOptions returns the default options. Version is that of the program, for
// the log.
func NewOptions(version string) *Options {
	flags := pflag.NewFlagSet("mount", pflag.ContinueOnError)
	flags.SortFlags = false
	o := &Options{version: version, flags: flags}
	flags.BoolVar(&o.ReadOnly, "read-only", false, "refuse all changes")
	flags.BoolVar(&o.NoExec, "no-exec", false, "refuse to run programs from the mount")
	flags.BoolVar(&o.AllowOther, "allow-other", false, "let other users in, as far as file modes allow")
	flags.BoolVar(&o.AllowUnsigned, "allow-unsigned", false, vaultkeys.AllowUnsignedUsage)
	flags.DurationVar(&o.Idle, "idle", 0, "unmount when unused for this `DURATION`, such as 15m or 2h")
	flags.BoolVar(&o.Quiet, "quiet", false, "print only warnings and errors")
	return o
}

// Flags returns the flags that set the options.
func (o *Options) Flags() *pflag.FlagSet { return o.flags }

// Validate returns a usage error if the flags have values that make no sense.
func (o *Options) Validate() error {
	if o.Idle < 0 {
		return exit.Usagef("--idle cannot be negative")
	}
	return nil
}

func (o *Options) forKeys(pass keys.Passphrase) keys.OpenOptions {
	return keys.OpenOptions{Passphrase: pass, AllowUnsigned: o.AllowUnsigned, ReadOnly: o.ReadOnly}
}

func (o *Options) forStore(log *slog.Logger) blockstore.Options {
	return blockstore.Options{ReadOnly: o.ReadOnly, Log: log}
}

func (o *Options) forFS(log *slog.Logger) fs.Options {
	return fs.Options{AllowOther: o.AllowOther, NoExec: o.NoExec, Log: log}
}

// args returns the command line that gives a daemon these options. The daemon
// runs in "/", so an option that holds a path must be made absolute first.
func (o *Options) args() []string {
	args := []string{"mount", o.Vault, o.Dir}
	o.flags.VisitAll(func(f *pflag.Flag) {
		list, repeatable := f.Value.(pflag.SliceValue)
		switch value := f.Value.String(); {
		case value == f.DefValue:
		case repeatable:
			for _, item := range list.GetSlice() {
				args = append(args, "--"+f.Name+"="+item)
			}
		case value != "" && value == f.NoOptDefVal:
			args = append(args, "--"+f.Name)
		default:
			args = append(args, "--"+f.Name+"="+value)
		}
	})
	return args
}
