// Package passphrase turns what a person types, or what a file or command holds,
// into passphrases, and unlocks keys with them.
//
// Editors and shells add line ends, byte-order marks and other encodings. A new
// passphrase is therefore taken in one tidy form, while unlocking tries every
// form that the input may stand for; see [Candidates].
package passphrase

import (
	"bytes"
	"errors"
	"slices"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/text"
)

// maxAttempts is how often a person is asked for one passphrase.
const maxAttempts = 3

// Source supplies passphrases. Its fields are those of keys.Passphrase.
type Source struct {
	Get         func(prompt string, attempt int) ([]byte, error)
	Interactive bool
}

// Choose returns a new passphrase, which is never empty.
func (p Source) Choose(prompt string) ([]byte, error) {
	if p.Get == nil {
		return nil, fault.Explain(fault.ErrNeedPassphrase, "a new passphrase is needed\n%s", fault.PassphraseHint)
	}
	if !p.Interactive {
		raw, err := p.Get(prompt, 0)
		if err != nil {
			return nil, err
		}
		return passphraseInFile(raw)
	}
	complaint := ""
	for attempt := range maxAttempts {
		first, err := p.Get(complaint+prompt, attempt)
		if err != nil {
			return nil, err
		}
		if first = bytes.TrimRight(first, "\r\n"); len(first) == 0 {
			complaint = "It cannot be empty. "
			continue
		}
		second, err := p.Get("Repeat the passphrase", attempt)
		if err != nil {
			return nil, err
		}
		if bytes.Equal(first, bytes.TrimRight(second, "\r\n")) {
			return first, nil
		}
		complaint = "They differ. "
	}
	return nil, fault.Explain(fault.ErrPassphrase, "the new passphrase was empty or not typed the same way twice")
}

func passphraseInFile(raw []byte) ([]byte, error) {
	content := bytes.TrimSpace(text.Decode(raw))
	// Random bytes are refused, because their first line may be very short.
	if bytes.ContainsFunc(content, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) ||
		!utf8.Valid(content) && bytes.ContainsAny(content, "\r\n") {
		return nil, fault.Explain(fault.ErrPassphrase, "the new passphrase is not a line of text: encode random bytes with base64 first")
	}
	if len(content) == 0 {
		return nil, fault.Explain(fault.ErrPassphrase, "the new passphrase is empty")
	}
	return tidyLine(raw), nil
}

// firstLine returns the first line that is not blank, in UTF-8.
func firstLine(raw []byte) []byte {
	for line := range bytes.FieldsFuncSeq(text.Decode(raw), func(r rune) bool { return r == '\r' || r == '\n' }) {
		if len(bytes.TrimSpace(line)) > 0 {
			return line
		}
	}
	return nil
}

func tidyLine(raw []byte) []byte { return bytes.TrimRightFunc(firstLine(raw), unicode.IsSpace) }

// Candidates lists the passphrases that raw may stand for. The first is the exact
// first line, which is what gpg takes. Trying them all is safe, since only the
// right one unlocks anything.
func Candidates(raw []byte) [][]byte {
	exact, _, _ := bytes.Cut(raw, []byte("\n"))
	tidy := tidyLine(raw)
	all := [][]byte{exact, tidy, firstLine(raw), bytes.TrimSpace(tidy), norm.NFC.Bytes(tidy), norm.NFD.Bytes(tidy)}
	if legacy, err := charmap.Windows1252.NewDecoder().Bytes(tidy); err == nil && !utf8.Valid(tidy) {
		all = append(all, legacy)
	}
	all = append(all, bytes.TrimRight(text.Decode(raw), "\r\n"), raw) // for programs that take the whole file
	return distinct(all)
}

func distinct(all [][]byte) [][]byte {
	var unique [][]byte
	for _, b := range all {
		if !slices.ContainsFunc(unique, func(have []byte) bool { return bytes.Equal(have, b) }) {
			unique = append(unique, b)
		}
	}
	return unique
}

// Unlock unlocks the secret keys of c. It asks for a passphrase only if c has one.
func (p Source) Unlock(c *cert.Cert) (*cert.Unlocked, error) {
	if !c.Protected() {
		return c.Unlock()
	}
	if p.Get == nil {
		return nil, fault.Explain(fault.ErrNeedPassphrase, "key %s needs its passphrase\n%s", c, fault.PassphraseHint)
	}
	prompt := "Passphrase for " + c.String()
	for attempt := 0; ; attempt++ {
		raw, err := p.Get(prompt, attempt)
		if err != nil {
			return nil, err
		}
		u, err := c.Unlock(Candidates(raw)...)
		if !errors.Is(err, cert.ErrPassphrase) {
			return u, err
		}
		if !p.Interactive && len(tidyLine(raw)) == 0 {
			return nil, fault.Explain(fault.ErrPassphrase, "wrong passphrase for key %s: the file or the command's output is empty", c)
		}
		if !p.Interactive || attempt+1 == maxAttempts {
			return nil, fault.Explain(fault.ErrPassphrase, "wrong passphrase for key %s", c)
		}
		prompt = "Wrong passphrase. Passphrase for " + c.String()
	}
}

// An Unlocker unlocks several keys, and tries what has been typed before it asks again.
type Unlocker struct {
	source Source
	typed  [][]byte
}

// Unlocker returns an Unlocker that has no passphrases yet.
func (p Source) Unlocker() *Unlocker { return &Unlocker{source: p} }

// Unlock unlocks the secret keys of c.
func (k *Unlocker) Unlock(c *cert.Cert) (*cert.Unlocked, error) {
	if !k.source.Interactive || k.source.Get == nil {
		return k.source.Unlock(c)
	}
	if u, err := c.Unlock(k.typed...); err == nil {
		return u, nil
	}
	return Source{Interactive: true, Get: func(prompt string, attempt int) ([]byte, error) {
		raw, err := k.source.Get(prompt, attempt)
		k.typed = append(k.typed, Candidates(raw)...)
		return raw, err
	}}.Unlock(c)
}

// CandidatesForGnuPG is [Candidates] with the tidy form first. A card is offered
// only the first, so that must be the likeliest.
func CandidatesForGnuPG(raw []byte) [][]byte {
	return distinct(append([][]byte{tidyLine(raw)}, Candidates(raw)...))
}

// Passwords returns the candidates of a passphrase that can be had without asking
// a person, for messages that are encrypted to a password.
func (p Source) Passwords() ([][]byte, error) {
	if p.Get == nil || p.Interactive {
		return nil, nil
	}
	raw, err := p.Get("Password", 0)
	return Candidates(raw), err
}
