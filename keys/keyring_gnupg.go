package keys

import (
	"cmp"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"pgpfs/keys/internal/gnupg"
)

// newGnuPG returns a client for a mount. It takes a passphrase from its file or
// command now, because the source does not outlive the start of a mount.
func newGnuPG(p Passphrase) *gnupg.Client {
	if p.Get != nil && !p.Interactive {
		raw, err := p.Get(gnupgPrompt, 0)
		p.Get = func(string, int) ([]byte, error) { return raw, err }
	}
	return newLazyGnuPG(p)
}

const gnupgPrompt = "Passphrase for the GnuPG key"

// newLazyGnuPG leaves asking a person to pinentry.
func newLazyGnuPG(p Passphrase) *gnupg.Client {
	var o gnupg.Options
	if p.Get != nil && !p.Interactive {
		o.Passphrases = func() ([][]byte, error) {
			raw, err := p.Get(gnupgPrompt, 0)
			return distinct(append([][]byte{tidyLine(raw)}, readings(raw)...)), err
		}
	}
	// gpg cannot find the terminal itself, since we talk to it through pipes.
	if o.Terminal = os.Getenv("GPG_TTY"); !strings.HasPrefix(o.Terminal, "/") { // $(tty) may be "not a tty"
		o.Terminal = terminalDevice()
	}
	o.Attended = cmp.Or(o.Terminal, os.Getenv("DISPLAY"), os.Getenv("WAYLAND_DISPLAY")) != "" || runtime.GOOS == "darwin"
	o.Timeout, _ = time.ParseDuration(os.Getenv("PGPFS_GPG_TIMEOUT")) // zero is the default
	return gnupg.New(o)
}

// terminalDevice names the terminal of a standard stream, where /proc tells.
func terminalDevice() string {
	for fd := range 3 {
		path, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
		if strings.HasPrefix(path, "/dev/pts/") || strings.HasPrefix(path, "/dev/tty") && path != "/dev/tty" {
			return path
		}
	}
	return ""
}
