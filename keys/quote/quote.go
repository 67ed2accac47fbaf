// Package quote prepares file names and user IDs for messages to the user.
//
// Such strings come from other people. Printable keeps them from controlling
// the terminal, and Shell makes them safe in a command that the user is told to
// run. The errors and reports of keys and blockstore are worded with the same
// two functions as the output of the pgpfs command.
package quote

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable replaces control characters, line separators, changes of writing
// direction and bytes that are not UTF-8 with Go escapes such as \n and \x1b.
// Backslashes are left alone, so applying it twice changes nothing more.
func Printable(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		invalid := r == utf8.RuneError && size == 1
		if invalid || unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(s[:size])
		}
		s = s[size:]
	}
	return out.String()
}

// Shell returns s as one word for a shell, quoted only if it needs to be. The
// result is always printable: a string that Printable would change is written
// in the $'...' form, in which the shell turns the escapes back into characters.
func Shell(s string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("@%+=:,./_-", r)
	}
	switch {
	case Printable(s) != s:
		return "$'" + Printable(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(s)) + "'"
	case s == "" || strings.ContainsFunc(s, special):
		return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
	}
	return s
}
