//go:build linux

package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// cliTerminal is a command at a terminal of its own.
type cliTerminal struct {
	*harness.Process
	t        *testing.T
	keyboard *os.File
	tty      *os.File

	mu     sync.Mutex
	screen string
	read   int // how much of the screen expect has used up
}

func cliAtTerminal(t *testing.T, c *harness.Command) *cliTerminal {
	t.Helper()
	keyboard, tty, err := pty.Open()
	harness.Must(t, err)
	t.Cleanup(func() { _, _ = tty.Close(), keyboard.Close() })
	harness.Must(t, pty.Setsize(keyboard, &pty.Winsize{Rows: 24, Cols: 100}))
	cmd := c.Exec()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.SysProcAttr.Setctty = true
	term := &cliTerminal{Process: c.Start(), t: t, keyboard: keyboard, tty: tty}
	go func() {
		for buf := make([]byte, 4096); ; {
			n, err := keyboard.Read(buf)
			if err != nil {
				return
			}
			term.mu.Lock()
			term.screen += string(buf[:n])
			term.mu.Unlock()
		}
	}()
	return term
}

// expect waits for text to appear after the text that it last waited for, and
// returns the whole screen.
func (c *cliTerminal) expect(text string) (screen string) {
	c.t.Helper()
	harness.Eventually(c.t, func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		i := strings.Index(c.screen[c.read:], text)
		if i < 0 {
			return fmt.Errorf("no %q in %q", text, c.screen[c.read:])
		}
		c.read, screen = c.read+i+len(text), c.screen
		return nil
	})
	return screen
}

func (c *cliTerminal) press(keys string) {
	c.t.Helper()
	_, err := c.keyboard.WriteString(keys)
	harness.Must(c.t, err)
}

func (c *cliTerminal) answer(line string) {
	c.t.Helper()
	c.expect("assphrase")
	c.expect(": ")
	c.press(line + "\r")
}

// ends checks the exit code, and that the terminal echoes again.
func (c *cliTerminal) ends(code int) {
	c.t.Helper()
	if got := c.Wait().Code; got != code {
		c.t.Fatalf("exit code %d, want %d; the screen:\n%s", got, code, c.expect(""))
	}
	state, err := unix.IoctlGetTermios(int(c.keyboard.Fd()), unix.TCGETS)
	harness.Must(c.t, err)
	if state.Lflag&unix.ECHO == 0 {
		c.t.Error("echo is still off")
	}
}

func TestPromptsAtATerminal(t *testing.T) {
	t.Parallel()
	const secret = "correct hörse"
	a := harness.NewNormalUser(t, "A")
	vault, dir := a.Path("vault"), a.Path("mnt")

	// Ctrl-C and Ctrl-D at the first prompt leave nothing behind.
	for _, key := range []string{"abc\x03", "\x04"} {
		term := cliAtTerminal(t, a.Pgpfs("mount", "--init", vault, dir))
		term.expect("assphrase")
		term.press(key)
		term.ends(130)
		a.Sh(`test ! -e "$1" && test ! -e "$2"`, vault, dir).Run()
	}

	// A new passphrase is typed twice, and no more.
	term := cliAtTerminal(t, a.Pgpfs("mount", "--init", vault, dir))
	term.answer(secret)
	term.answer(secret)
	if screen := term.expect("Mounted"); strings.Contains(screen, secret) {
		t.Errorf("the passphrase was echoed:\n%s", screen)
	}
	term.ends(0)
	a.Sh(`echo hello >"$1/note"`, dir).Run()
	a.Pgpfs("unmount", dir).Run()

	// The daemon asks on the caller's terminal, and again after a slip.
	term = cliAtTerminal(t, a.Pgpfs("mount", vault, dir))
	term.answer("slip")
	term.answer(secret)
	term.ends(0)
	a.Pgpfs("unmount", dir).Run()

	term = cliAtTerminal(t, a.Pgpfs("mount", vault, dir))
	for range 3 {
		term.answer("slip")
	}
	term.ends(3)

	for _, flag := range []string{"--foreground=false", "--foreground"} {
		term = cliAtTerminal(t, a.Pgpfs("mount", vault, dir, flag))
		term.expect("assphrase")
		term.press("\x03")
		term.ends(130)
	}
	if harness.Mounted(dir) {
		t.Error("a mount that failed was left in place")
	}

	// The prompt finds the terminal when stdin and stdout are busy.
	term = cliAtTerminal(t, a.Sh(`: | "$PGPFS" cat "$1" note >out`, vault))
	term.answer(secret)
	term.ends(0)
	harness.WantFile(t, a.Path("out"), "hello\n")

	// With both stdin and stderr redirected, nobody is taken to be there.
	cliAtTerminal(t, a.Sh(`"$PGPFS" cat "$1" note </dev/null 2>/dev/null`, vault)).ends(4)
}

func TestProgressAndCtrlC(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A").WithKey()
	vault, src := a.NewVault(), a.NewDir("src")
	// Far more than can be imported before the Ctrl-C arrives.
	a.Command("truncate", "-s", "4G", src+"/big").Run()
	term := cliAtTerminal(t, a.Pgpfs("import", vault, src))
	term.expect("Importing")
	term.expect("B/s)")
	term.expect("s]")
	term.Signal(syscall.SIGINT)
	term.expect("run the same command again")
	term.ends(130)

	harness.WriteFile(t, src+"/big", "small after all")
	term = cliAtTerminal(t, a.Pgpfs("import", vault, src))
	term.expect("Imported")
	term.ends(0)
	a.Pgpfs("fsck", vault).Run()

	// One Ctrl-C ends a cat whose reader has stopped reading.
	harness.WriteFile(t, src+"/long", harness.Bytes(1, 2<<20))
	a.Pgpfs("import", vault, src).Run()
	reader, pipe, err := os.Pipe()
	harness.Must(t, err)
	defer reader.Close()
	cat := a.Pgpfs("cat", vault, "long")
	cat.Exec().Stdout = pipe
	running := cat.Start()
	harness.Must(t, pipe.Close())
	_, err = reader.Read(make([]byte, 1))
	harness.Must(t, err)
	running.Signal(syscall.SIGINT)
	if r := running.Wait(); r.Code != -1 {
		t.Errorf("cat ended with %v", r)
	}
}
