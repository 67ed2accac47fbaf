//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func flipped(message []byte, off int) []byte {
	message = bytes.Clone(message)
	message[off] ^= 0x10
	return message
}

// readWhatIsServed reads a file piece by piece, past any errors. It fails the
// test on a wrong byte, an early end or an error other than EIO, and returns
// the number of pieces that were refused.
func readWhatIsServed(t *testing.T, f *os.File, want []byte) (refused int) {
	t.Helper()
	dropCache(fdOf(f))
	const piece = 128 * kiB
	for off := 0; off < len(want); off += piece {
		part := want[off:min(off+piece, len(want))]
		got := make([]byte, len(part))
		n, err := f.ReadAt(got, int64(off))
		if err != nil {
			wantErrno(t, fmt.Sprint("read at ", off), err, unix.EIO)
			refused++
		}
		if err := harness.Same(got[:n], part[:n]); err != nil {
			t.Fatalf("wrong bytes in the piece at %d: %v", off, err)
		}
	}
	return refused
}

// wantRefused checks that a file gives EIO and nothing but bytes of original.
func wantRefused(t *testing.T, path string, original []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	wantErrno(t, "reading "+filepath.Base(path), err, unix.EIO)
	if !bytes.HasPrefix(original, got) {
		t.Errorf("%s gave wrong bytes before its error", path)
	}
}

func TestDamagedFileIsRefusedAlone(t *testing.T) {
	damage := map[string]func([]byte) []byte{
		"flipped-key":     func(m []byte) []byte { return flipped(m, 80) },
		"flipped-body":    func(m []byte) []byte { return flipped(m, len(m)/2) },
		"flipped-trailer": func(m []byte) []byte { return flipped(m, len(m)-200) },
		"cut-by-one":      func(m []byte) []byte { return m[:len(m)-1] },
		"cut-in-half":     func(m []byte) []byte { return m[:len(m)/2] },
		"cut-in-header":   func(m []byte) []byte { return m[:20] },
		"zero-length":     func([]byte) []byte { return nil },
		"zeroed":          func(m []byte) []byte { return make([]byte, len(m)) },
		"extended":        func(m []byte) []byte { return append(m, 0) },
	}
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		harness.WriteFile(t, m.Path("healthy"), "content")
		type victim struct {
			name, stored     string
			content, message []byte
			spoil            func([]byte) []byte
		}
		var victims []victim
		names := []string{"healthy"}
		for kind, spoil := range damage {
			for _, size := range []int{5000, 2*miB + 5000} {
				name, content := fmt.Sprint(kind, "-", size, "-bytes"), harness.Bytes(size, size)
				stored := store(t, m, name, content)
				victims = append(victims, victim{name, stored, content, harness.ReadFile(t, stored), spoil})
				names = append(names, name)
			}
		}
		m.Unmount()
		for _, f := range victims {
			deliver(t, f.stored, f.spoil(f.message))
		}
		m.Start()

		wantNames(t, m.Dir, names...)
		for _, f := range victims {
			wantRefused(t, m.Path(f.name), f.content)
			if !t.Failed() {
				m.AwaitLog(f.name)
			}
		}
		harness.WantFile(t, m.Path("healthy"), "content")

		// A half-synced file reads as soon as the rest has arrived.
		for _, f := range victims {
			harness.WriteFile(t, f.stored, f.message)
		}
		for _, f := range victims {
			harness.AwaitFile(t, m.Path(f.name), f.content)
		}
	})
}

// In a file of one segment every byte is checked, the MDC included.
func TestNoFlippedByteChangesASmallFile(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		content := []byte("a short file")
		message := harness.ReadFile(t, store(t, m, "x", content))
		for off := range message {
			harness.WriteFile(t, filepath.Join(m.Vault, fmt.Sprint(off, ".gpg")), flipped(message, off))
		}
		for off := range message {
			wantRefused(t, m.Path(strconv.Itoa(off)), content)
		}
	})
}

func TestDamagedFileCanBeReplacedAndRemoved(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for _, name := range []string{"overwritten", "renamed-over", "removed", "appended"} {
			stored := store(t, m, name, "content")
			harness.Must(t, os.Truncate(stored, 100))
		}
		m.Remount()
		m.User.Sh("echo more >> appended").In(m.Dir).Fail()
		m.User.Sh("echo new > overwritten; echo new > t; mv t renamed-over; rm removed appended").In(m.Dir).Run()
		m.Remount()
		wantNames(t, m.Dir, "overwritten", "renamed-over")
		harness.WantFile(t, m.Path("overwritten"), "new\n")
		harness.WantFile(t, m.Path("renamed-over"), "new\n")
	})
}

func TestFileThatNoMemberSignedIsRefused(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		a, stranger := m.User, harness.NewUser(t, "S").WithKey()
		stranger.GPG("--import", stranger.SecretKey(), a.Cert()).Run()
		encrypt := func(flags ...string) []byte {
			return []byte(stranger.GPG("--encrypt", "--recipient", a.Email).Args(flags...).Stdin("forged").Run().Stdout)
		}
		other := stranger.Mount(stranger.NewVault("--member", a.Cert()))
		forgeries := map[string][]byte{
			"no-signature":   encrypt(),
			"signed-by-gpg":  encrypt("--sign"),
			"from-elsewhere": harness.ReadFile(t, store(t, other, "x", "forged")),
			"not-encrypted":  []byte(stranger.GPG("--store").Stdin("forged").Run().Stdout),
		}
		harness.WriteFile(t, m.Path("healthy"), "content")
		for name, message := range forgeries {
			deliver(t, store(t, m, name, "genuine"), message)
		}
		m.Remount()
		for name := range forgeries {
			wantRefused(t, m.Path(name), nil)
			m.AwaitLog(name)
		}
		harness.WantFile(t, m.Path("healthy"), "content")
	})
}

func TestCiphertextChangedUnderAnOpenFile(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		// Larger than any cache of verified plaintext, so the change must be met.
		content := harness.Bytes(1, 24*miB)
		stored := store(t, m, "x", content)
		message := harness.ReadFile(t, stored)
		spotted := bytes.Clone(message)
		for off := 1000; off < len(spotted); off += 100 * kiB {
			spotted[off] ^= 1
		}
		swapped := slices.Concat(message[:miB], message[2*miB:3*miB], message[miB:2*miB], message[3*miB:])

		for _, c := range []struct {
			what       string
			changed    []byte
			readBefore int
		}{
			{"flipped", spotted, 1},
			{"flipped", spotted, len(content)},
			{"swapped", swapped, len(content)},
			{"cut", message[:len(message)/2], 1},
		} {
			harness.WriteFile(t, stored, message)
			m.Remount()
			f := openFile(t, m.Path("x"), os.O_RDONLY)
			harness.Must(t, errorOf(io.ReadFull(f, make([]byte, c.readBefore))))

			// The host changes the file in place and hides that from stat.
			before := lstat(t, stored)
			backing := openFile(t, stored, os.O_WRONLY)
			write(t, backing, c.changed)
			harness.Must(t, backing.Truncate(int64(len(c.changed))))
			harness.Must(t, unix.UtimesNano(stored, []unix.Timespec{before.Atim, before.Mtim}))

			if readWhatIsServed(t, f, content) == 0 {
				t.Errorf("%s after reading %d bytes: no read failed", c.what, c.readBefore)
			}
			harness.Must(t, f.Close())
		}
	})
}

// Saving must not sign, as the user's own, bytes that the host has changed.
func TestEditOfDamagedFileIsNotSaved(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		content := harness.Bytes(1, 4*miB)
		stored := store(t, m, "x", content)
		m.Unmount()
		deliver(t, stored, flipped(harness.ReadFile(t, stored), 3*miB))
		m.Start()

		f := openFile(t, m.Path("x"), os.O_RDWR)
		writeAt(t, f, content[:10], 0)
		wantErrno(t, "close", f.Close(), unix.EIO)
		m.Stop(unix.SIGTERM)
		m.Start()
		wantRefused(t, m.Path("x"), content)
	})
}

func TestRealSymlinksInAVaultAreNotFollowed(t *testing.T) {
	t.Parallel()
	m := visibleNames.mount(t)
	outside := m.User.NewDir("outside")
	harness.WriteFile(t, filepath.Join(outside, "x.gpg"), harness.ReadFile(t, store(t, m, "x", "content")))
	harness.Must(t, os.Symlink(outside, filepath.Join(m.Vault, "dir")))
	harness.Must(t, os.Symlink(filepath.Join(outside, "x.gpg"), filepath.Join(m.Vault, "file.gpg")))
	wantUnchanged := freeze(t, outside)

	for _, name := range []string{"dir/x", "file"} {
		if _, err := os.ReadFile(m.Path(name)); err == nil {
			t.Errorf("%s was read through a real symlink", name)
		}
		_ = os.WriteFile(m.Path(name), []byte("changed"), 0o644)
	}
	_ = os.WriteFile(m.Path("dir/new"), nil, 0o644)
	m.Unmount()
	wantUnchanged()
}
