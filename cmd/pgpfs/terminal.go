package main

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
)

var errNoTerminal = errors.New("no terminal")

// isTerminal reports whether a stream of the app is a terminal.
func isTerminal(stream any) bool {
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
func (a *app) openTerminal() (*terminal, error) {
	if !isTerminal(a.stdin) && !isTerminal(a.stderr) {
		return nil, errNoTerminal
	}
	if tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0); err == nil {
		return &terminal{in: tty, out: tty}, nil
	}
	if !isTerminal(a.stdin) {
		return nil, errNoTerminal
	}
	// A terminal that is not the controlling one, as under su -c or setsid.
	fd, err := unix.FcntlInt(a.stdin.(*os.File).Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &terminal{in: os.NewFile(uintptr(fd), "terminal"), out: a.stderr}, nil
}

func (t *terminal) Close() error { return t.in.Close() }

// hasTerminal reports whether the user can be asked anything.
func (a *app) hasTerminal() bool {
	t, err := a.openTerminal()
	return err == nil && t.Close() == nil
}

// askLine asks a question on the terminal and returns the trimmed answer.
func (a *app) askLine(prompt string) (string, error) {
	t, err := a.openTerminal()
	if err != nil {
		return "", err
	}
	defer t.Close()
	fmt.Fprintf(t.out, "%s: ", escape(prompt))
	// One byte at a time, to leave what was typed ahead for the next question.
	var line []byte
	for b := make([]byte, 1); ; line = append(line, b[0]) {
		if _, err := t.in.Read(b); err != nil {
			fmt.Fprintln(t.out)
			return "", errInterrupted
		}
		if b[0] == '\n' {
			return strings.TrimSpace(string(line)), nil
		}
	}
}

// askSecret reads a line without echo, and leaves the terminal as it found it
// even when a signal ends the wait.
func (a *app) askSecret(prompt string) ([]byte, error) {
	t, err := a.openTerminal()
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
	fmt.Fprintf(t.out, "%s: ", escape(strings.TrimRight(prompt, ": ")))

	// Waiting for a whole line first means that no read is left pending, to
	// change the terminal's settings after they have been restored.
	for ready := 0; ready <= 0; {
		select {
		case <-signals:
			return nil, errInterrupted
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
		return nil, errInterrupted // Ctrl-D, or the terminal hung up
	}
	return term.ReadPassword(fd)
}
