package gnupg

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"pgpfs/keys/quote"
)

// unattendedWait is how long a pinentry gets when nobody can see it.
const unattendedWait = 4 * time.Second

// An invocation is one run of gpg.
type invocation struct {
	args       []string
	stdin      []byte
	passphrase []byte // handed over by loopback if not nil
	timeout    time.Duration
	onPrompt   func() // called when pinentry starts
}

// An outcome is what one run of gpg said.
type outcome struct {
	stdout []byte
	log    string
	status [][]string // each line's fields, the keyword first
	failed bool       // the exit code was not 0
}

// commonArgs overrides whatever in gpg.conf could reach the network, write a
// file or change the output. The rest still applies: keyrings, groups, the agent.
func (g *Client) commonArgs() []string {
	args := []string{
		"--homedir", g.o.Home, "--batch", "--no-tty", "--status-fd", "3",
		"--log-file", "-", // the log can hold a session key
		"--disable-dirmngr", "--no-auto-key-locate", "--no-auto-key-retrieve",
		"--trust-model", "always", "--no-auto-check-trustdb",
		"--no-armor", "--no-textmode", "--no-use-embedded-filename", "--output", "-",
	}
	if g.o.Terminal != "" {
		args = append(args, "--ttyname", g.o.Terminal)
	}
	return args
}

// run returns an error only if gpg did not run to its end.
func (g *Client) run(ctx context.Context, call invocation) (*outcome, error) {
	program, err := g.program()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer time.AfterFunc(call.timeout, func() {
		cancel(fmt.Errorf("%w (%s): is a passphrase prompt or a smartcard waiting?", ErrTimeout, call.timeout))
	}).Stop()

	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, slices.Concat(g.commonArgs(), call.args)...)
	cmd.Dir = "/" // an agent that gpg starts must keep no mount busy
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(call.stdin), &stdout, &stderr
	// SIGTERM lets gpg remove its lock files.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = time.Second
	status, err := start(cmd, call.passphrase)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), fmt.Errorf("running gpg: %w", err))
	}
	defer status.Close()

	lines := make(chan [][]string)
	go func() {
		lines <- readStatus(status, func() {
			if call.onPrompt != nil {
				call.onPrompt()
			}
			if !g.o.Attended {
				time.AfterFunc(unattendedWait, func() { cancel(errUnanswered) })
			}
		})
	}()
	waitErr := cmd.Wait()
	// A child of a wrapper script may hold the pipe for ever.
	_ = status.SetReadDeadline(time.Now().Add(5 * time.Second))
	out := &outcome{stdout: stdout.Bytes(), log: stderr.String(), status: <-lines}
	if exit, ok := errors.AsType[*exec.ExitError](waitErr); ok && !exit.Exited() {
		if status, _ := exit.Sys().(syscall.WaitStatus); status.Signal() == syscall.SIGINT {
			cancel(context.Canceled) // Ctrl-C may reach gpg before it reaches us
		}
		cancel(fmt.Errorf("gpg ended early: %w", waitErr))
	}
	if waitErr != nil && ctx.Err() != nil {
		out.closePinentry()
		return nil, context.Cause(ctx)
	}
	out.failed = waitErr != nil && !errors.Is(waitErr, exec.ErrWaitDelay)
	return out, nil
}

// closePinentry ends the prompt of a run that was given up. The agent would keep
// it open and make every later request for a passphrase wait behind it.
func (o *outcome) closePinentry() {
	launches := o.lines("PINENTRY_LAUNCHED")
	if len(launches) == 0 || len(launches[len(launches)-1]) == 0 {
		return
	}
	// The number is worthless if the agent runs on another machine, so it must
	// be that of an agent's child here.
	pid, _ := strconv.Atoi(launches[len(launches)-1][0])
	if parent, _ := strconv.Atoi(processField(pid, "PPid")); processField(parent, "Name") != "gpg-agent" {
		return
	}
	_ = syscall.Kill(pid, syscall.SIGINT)
	// Let it restore the terminal before a shell gets that back.
	for limit := time.Now().Add(time.Second); time.Now().Before(limit); time.Sleep(10 * time.Millisecond) {
		if state := processField(pid, "State"); state == "" || strings.HasPrefix(state, "Z") {
			return
		}
	}
}

// processField returns "" for no such process, and where there is no /proc.
func processField(pid int, name string) string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range strings.Lines(string(status)) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// start gives cmd the status pipe as descriptor 3 and any passphrase on 4.
func start(cmd *exec.Cmd, passphrase []byte) (status *os.File, err error) {
	status, statusW, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer statusW.Close()
	cmd.ExtraFiles = []*os.File{statusW}
	if passphrase != nil {
		r, w, err := os.Pipe()
		if err != nil {
			return nil, errors.Join(err, status.Close())
		}
		defer r.Close()
		cmd.ExtraFiles = append(cmd.ExtraFiles, r)
		go func() {
			_, _ = w.Write(passphrase) // gpg reports a passphrase that did not arrive
			_ = w.Close()
		}()
	}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, status.Close())
	}
	return status, nil
}

func readStatus(r io.Reader, pinentryLaunched func()) [][]string {
	var lines [][]string
	for scanner := bufio.NewScanner(r); scanner.Scan(); {
		fields := strings.Fields(scanner.Text())
		if len(fields) < 2 || fields[0] != "[GNUPG:]" {
			continue
		}
		if fields[1] == "PINENTRY_LAUNCHED" {
			pinentryLaunched()
		}
		lines = append(lines, fields[1:])
	}
	return lines
}

// lines returns the arguments of each status line with a keyword.
func (o *outcome) lines(keyword string) [][]string {
	var found [][]string
	for _, fields := range o.status {
		if fields[0] == keyword {
			found = append(found, fields[1:])
		}
	}
	return found
}

// Codes and sources of libgpg-error.
const (
	codeBadPassphrase = 11
	codeNoSecretKey   = 17
	codeTimeout       = 62
	codeNoPinentry    = 85
	codePinentry      = 86
	codeBadPIN        = 87
	codeCanceled      = 99
	codeNoPassphrase  = 177
	codeFullyCanceled = 198

	sourcePinentry = 5
)

var (
	errNobodyToAsk = fmt.Errorf("%w, and pinentry has no terminal or display to ask on", ErrNeedPassphrase)
	errCanceled    = fmt.Errorf("%w, but the prompt was canceled", ErrNeedPassphrase)
	errUnanswered  = fmt.Errorf("%w", errNobodyToAsk) // and it was started all the same
)

// failure explains an outcome that lacks the result we wanted.
func (o *outcome) failure() error {
	for _, args := range slices.Concat(o.lines("ERROR"), o.lines("FAILURE")) {
		if len(args) < 2 {
			continue
		}
		number, _, _ := strings.Cut(args[1], "_")
		value, _ := strconv.ParseUint(number, 10, 32)
		switch code := value & 0xffff; {
		case code == codeBadPassphrase || code == codeBadPIN:
			return ErrPassphrase
		case code == codeCanceled || code == codeFullyCanceled:
			return errCanceled
		case code == codeTimeout:
			return ErrTimeout
		case code == codeNoPinentry || code == codePinentry || code == codeNoPassphrase || value>>24 == sourcePinentry:
			return errNobodyToAsk
		case code == codeNoSecretKey:
			return ErrNoKey
		}
	}
	if len(o.lines("NO_SECKEY")) > 0 && len(o.lines("ERROR")) == 0 {
		return ErrNoKey
	}
	return fmt.Errorf("gpg failed: %s", o.complaint())
}

// complaint returns the end of gpg's log. Once gpg has a session key the log
// holds it too, in whatever language, and is withheld.
func (o *outcome) complaint() string {
	if len(o.lines("SESSION_KEY")) > 0 {
		return "unreadable session key"
	}
	var last []string
	for line := range strings.Lines(o.log) {
		if strings.HasPrefix(line, " ") {
			continue // a user ID under the line before
		}
		if _, message, found := strings.Cut(line, "] "); found {
			line = message // after the time and process ID
		}
		last = append(last, strings.TrimSpace(line))
	}
	return quote.Printable(strings.Join(last[max(0, len(last)-2):], "; "))
}
