package keys

import "pgpfs/keys/internal/passphrase"

// Passphrase is a source of passphrases. The zero value has none.
type Passphrase struct {
	// Get returns a typed line, or the whole content of a file or of a command's
	// output, undecoded. attempt counts from 0.
	Get func(prompt string, attempt int) ([]byte, error)
	// Interactive says that a person answers, who may try three times.
	Interactive bool
}

// Choose returns a new passphrase, which is never empty. A person types it
// twice. Of a file it is the first line, without a byte-order mark, line end or
// trailing spaces.
func (p Passphrase) Choose(prompt string) ([]byte, error) { return p.source().Choose(prompt) }

func (p Passphrase) source() passphrase.Source { return passphrase.Source(p) }
