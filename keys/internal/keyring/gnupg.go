package keyring

import (
	"cmp"
	"context"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/passphrase"
)

// GnuPGForMount returns a client for a mount. It takes a passphrase from its file or
// command now, because the source does not outlive the start of a mount.
func GnuPGForMount(p passphrase.Source) *gnupg.Client {
	if p.Get != nil && !p.Interactive {
		raw, err := p.Get(gnupgPrompt, 0)
		p.Get = func(string, int) ([]byte, error) { return raw, err }
	}
	return GnuPG(p)
}

const gnupgPrompt = "Passphrase for the GnuPG key"

// GnuPG returns a client that gives gpg the passphrase of a file or command when
// it needs one. If a person has to be asked, pinentry does that.
func GnuPG(p passphrase.Source) *gnupg.Client {
	var o gnupg.Options
	if p.Get != nil && !p.Interactive {
		o.Passphrases = func() ([][]byte, error) {
			raw, err := p.Get(gnupgPrompt, 0)
			return passphrase.CandidatesForGnuPG(raw), err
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

// A Listing is [gnupg.Client.List] or [gnupg.Client.ListSecret].
type Listing func(*gnupg.Client, context.Context, ...string) ([]gnupg.Key, error)

// searchGnuPG returns nil if nothing matches.
func searchGnuPG(ctx context.Context, who string, list Listing) (*cert.Cert, error) {
	matches, err := MatchInGnuPG(ctx, GnuPG(passphrase.Source{}), who, list)
	if len(matches) == 0 || err != nil {
		return nil, err
	}
	return OnlyMatch(matches, who)
}

// MatchInGnuPG is [Match] for the keys that list finds. gpg only narrows the
// search, because it takes any part of a user ID for a match.
func MatchInGnuPG(ctx context.Context, g *gnupg.Client, who string, list Listing) ([]*cert.Cert, error) {
	digits := HexName(who)
	pattern := "0x" + digits
	if digits == "" {
		pattern = "*" + strings.Trim(strings.TrimSpace(who), "<>")
	}
	if pattern == "*" || strings.ContainsRune(pattern, 0) {
		return nil, nil
	}
	listed, err := list(g, ctx, pattern)
	if err != nil {
		return nil, fault.FromGnuPG(err)
	}
	var certs []*cert.Cert
	for _, k := range listed {
		if digits == "" && !slices.ContainsFunc(k.UserIDs, func(id string) bool { return namesUserID(who, id) }) {
			continue
		}
		c, err := FromGnuPG(ctx, g, k.Fingerprint)
		if err != nil {
			return nil, err
		}
		certs = append(certs, c)
	}
	return Match(certs, who), nil
}

// FromGnuPG returns a certificate that is in GnuPG's keyring.
func FromGnuPG(ctx context.Context, g *gnupg.Client, fingerprint string) (*cert.Cert, error) {
	data, err := g.Export(ctx, fingerprint)
	if err != nil {
		return nil, fault.FromGnuPG(err)
	}
	c, err := cert.ParseOne(data)
	if err != nil {
		return nil, fault.Explain(fault.ErrUnusableKey, "GnuPG's key %s: %v", fingerprint, err)
	}
	return checkRevokersInGnuPG(ctx, g, c), nil
}
