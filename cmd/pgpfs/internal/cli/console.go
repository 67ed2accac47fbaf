// Package cli is how commands talk to the user: output, prompts, passphrase
// flags, operands and Ctrl-C.
//
// Main makes one Console and gives it to every command. Data goes to stdout and
// messages go to stderr. The printing methods escape control characters, because
// file names and user IDs come from other people. Prompts use the terminal
// directly, so they work while stdin and stdout carry data.
package cli

import (
	"context"
	"errors"
	"io"
	"strings"

	"pgpfs/cmd/pgpfs/internal/exit"
)

// Console holds the three streams of one run of the program.
type Console struct {
	stdin          io.Reader
	stdout, stderr io.Writer
}

// NewConsole returns a console on the given streams.
func NewConsole(stdin io.Reader, stdout, stderr io.Writer) *Console {
	return &Console{stdin: stdin, stdout: stdout, stderr: stderr}
}

// Stdin returns the stream that data is read from.
func (c *Console) Stdin() io.Reader { return c.stdin }

// Stdout returns the stream for data that must not be escaped, such as the
// contents of a file.
func (c *Console) Stdout() io.Writer { return c.stdout }

// Stderr returns the stream for messages. Prefer Notef and Warnf, which escape.
func (c *Console) Stderr() io.Writer { return c.stderr }

// Report prints err, if there is one, and returns its exit code.
func (c *Console) Report(err error) exit.Code {
	code := exit.CodeOf(err)
	if err == nil || errors.Is(err, exit.ErrReported) {
		return code
	}
	text := strings.TrimSpace(err.Error())
	if errors.Is(err, context.Canceled) {
		text = strings.ReplaceAll(text, context.Canceled.Error(), exit.ErrInterrupted.Error())
	}
	if code == exit.NeedPassphrase && !strings.Contains(text, "passphrase-") {
		text += "\nuse a terminal, --passphrase-file F or --passphrase-cmd CMD"
	}
	// Later lines are indented, so that a name with a newline in it cannot
	// look like a second message.
	prefix := "pgpfs: "
	for line := range strings.SplitSeq(text, "\n") {
		c.Notef("%s%s", prefix, line)
		prefix = "  "
	}
	return code
}
