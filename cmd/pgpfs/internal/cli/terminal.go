package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys/quote"
)

var errNoTerminal = errors.New("no terminal")

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// terminal is where the user is asked questions.
type terminal struct {
	in  *os.File
	out io.Writer
}

// openTerminal finds the user's terminal, even if stdin carries data. A
// command with both stdin and stderr redirected is taken to be unattended.
func (c *Console) openTerminal() (*terminal, error) {
	if !IsTerminal(c.stdin) && !IsTerminal(c.stderr) {
		return nil, errNoTerminal
	}
	if tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0); err == nil {
		return &terminal{in: tty, out: tty}, nil
	}
	if !IsTerminal(c.stdin) {
		return nil, errNoTerminal
	}
	// Stdin is a terminal, but not the controlling one, as under su -c or setsid.
	fd, err := unix.FcntlInt(c.stdin.(*os.File).Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &terminal{in: os.NewFile(uintptr(fd), "terminal"), out: c.stderr}, nil
}

func (t *terminal) Close() error { return t.in.Close() }

// HasTerminal reports whether the user can be asked anything.
func (c *Console) HasTerminal() bool {
	t, err := c.openTerminal()
	return err == nil && t.Close() == nil
}

// AskLine asks a question on the terminal and returns the trimmed answer.
func (c *Console) AskLine(prompt string) (string, error) {
	t, err := c.openTerminal()
	if err != nil {
		return "", err
	}
	defer t.Close()
	fmt.Fprintf(t.out, "%s: ", quote.Printable(prompt))
	// Reading one byte at a time leaves what was typed ahead for the next question.
	var line []byte
	for b := make([]byte, 1); ; line = append(line, b[0]) {
		if _, err := t.in.Read(b); err != nil {
			fmt.Fprintln(t.out)
			return "", exit.ErrInterrupted
		}
		if b[0] == '\n' {
			return strings.TrimSpace(string(line)), nil
		}
	}
}

// askSecret reads a line without echo. It restores the settings of the terminal
// even when a signal ends the wait.
func (c *Console) askSecret(prompt string) ([]byte, error) {
	t, err := c.openTerminal()
	if err != nil {
		return nil, err
	}
	defer t.Close()
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer signal.Stop(signals)

	// Echo goes off before the prompt shows, or a quick answer would be seen.
	fd := int(t.in.Fd())
	saved, err := unix.IoctlGetTermios(fd, getTermios)
	if err != nil {
		return nil, err
	}
	silent := *saved
	silent.Lflag = silent.Lflag&^unix.ECHO | unix.ICANON | unix.ISIG
	silent.Iflag |= unix.ICRNL
	if err := unix.IoctlSetTermios(fd, setTermios, &silent); err != nil {
		return nil, err
	}
	defer func() {
		_ = unix.IoctlSetTermios(fd, setTermios, saved) // fails only if the terminal is gone
		fmt.Fprintln(t.out)
	}()
	fmt.Fprintf(t.out, "%s: ", quote.Printable(strings.TrimRight(prompt, ": ")))

	// ReadPassword cannot be interrupted, and changes the terminal's settings
	// when it returns. So it is called only once a whole line is there to read.
	for ready := 0; ready <= 0; {
		select {
		case <-signals:
			return nil, exit.ErrInterrupted
		default:
		}
		var readable unix.FdSet
		readable.Set(fd)
		ready, err = unix.Select(fd+1, &readable, nil, nil, &unix.Timeval{Usec: 50_000})
		if err != nil && !errors.Is(err, unix.EINTR) {
			return nil, err
		}
	}
	if pending, err := unix.IoctlGetInt(fd, inputPending); err != nil || pending == 0 {
		return nil, exit.ErrInterrupted // Ctrl-D, or the terminal hung up
	}
	return term.ReadPassword(fd)
}
