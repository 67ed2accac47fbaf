//go:build linux

package e2e

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// boundarySizes are the plaintext sizes at which the stored layout changes.
func boundarySizes() []int {
	sizes := []int{0, 1}
	for _, edge := range []int{
		3602, 7697, // the encrypted packet gains a part
		4090, 8186, // so does the literal packet
		32 * kiB, 256 * kiB, // the writer starts to stream, and then to pipeline
		miB, 2 * miB, // segments
	} {
		sizes = append(sizes, edge-1, edge, edge+1)
	}
	return sizes
}

// firstDoubling is the largest size whose segments are still 1 MiB.
const firstDoubling = 256 * miB

// goCrypto reads stored files with the go-crypto library.
type goCrypto struct{ ring gocrypto.EntityList }

func newGoCrypto(t *testing.T, u *harness.User) goCrypto {
	t.Helper()
	ring, err := gocrypto.ReadArmoredKeyRing(bytes.NewReader(harness.ReadFile(t, u.SecretKey())))
	harness.Must(t, err)
	return goCrypto{ring}
}

func (g goCrypto) decrypt(file string) ([]byte, error) {
	message, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	details, err := gocrypto.ReadMessage(bytes.NewReader(message), g.ring, nil, nil)
	if err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(details.UnverifiedBody)
	if details.SignedBy == nil {
		return nil, errors.New("not signed by the user")
	}
	return plain, errors.Join(err, details.SignatureError)
}

func (g goCrypto) peer() harness.Peer {
	return harness.Peer{Name: "go-crypto", DecryptTo: func(w io.Writer, file string) error {
		plain, err := g.decrypt(file)
		return errors.Join(err, errorOf(w.Write(plain)))
	}}
}

func (g goCrypto) sessionKey(t *testing.T, file string) string {
	t.Helper()
	p, err := packet.NewReader(bytes.NewReader(harness.ReadFile(t, file))).Next()
	harness.Must(t, err)
	wrapped, ok := p.(*packet.EncryptedKey)
	if !ok {
		t.Fatalf("%s starts with %T, want a session key packet", file, p)
	}
	harness.Must(t, wrapped.Decrypt(g.ring.KeysById(wrapped.KeyId)[0].PrivateKey, nil))
	return hex.EncodeToString(wrapped.Key)
}

func wantPeersRead(t *testing.T, peers []harness.Peer, stored string, want []byte) {
	t.Helper()
	for _, peer := range peers {
		got, err := peer.Decrypt(stored)
		if err == nil {
			err = harness.Same(got, want)
		}
		if err != nil {
			t.Errorf("%s, %d bytes: %v", peer.Name, len(want), err)
		}
	}
}

func TestPeersReadStoredFiles(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		sizes := boundarySizes()
		var peers []harness.Peer
		switch v.name {
		case rfc9580Keys.name: // Debian's gpg, sq and rnp predate that format
			peers = []harness.Peer{newGoCrypto(t, m.User).peer()}
		case hiddenNames.name:
			peers, sizes = m.User.Peers(), []int{0, 1, miB + 1}
		default:
			peers = m.User.Peers()
		}
		for _, size := range sizes {
			data := harness.Bytes(size, size)
			wantPeersRead(t, peers, store(t, m, strconv.Itoa(size), data), data)
		}
		m.Remount()
		for _, size := range sizes {
			wantEqual(t, "size before opening", lstat(t, m.Path(strconv.Itoa(size))).Size, int64(size))
			harness.WantFile(t, m.Path(strconv.Itoa(size)), harness.Bytes(size, size))
		}
		wantSound(t, m)
	})
}

func TestPeersReadAcrossSegmentDoubling(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		m := v.mount(t)
		peers, noise := m.User.Peers(), harness.Bytes(1, 2*miB)
		for _, size := range []int{firstDoubling, firstDoubling + 1} {
			want := crc32.NewIEEE()
			f := openFile(t, m.Path("big"), os.O_CREATE|os.O_WRONLY)
			for off := 0; off < size; off += miB {
				segment := noise[off/miB:][:min(miB, size-off)]
				write(t, f, segment)
				want.Write(segment)
			}
			harness.Must(t, f.Close())
			m.Remount()

			for _, peer := range peers {
				got := crc32.NewIEEE()
				harness.Must(t, peer.DecryptTo(got, filepath.Join(m.Vault, "big.gpg")))
				wantEqual(t, fmt.Sprint("checksum of ", size, " bytes from ", peer.Name), got.Sum32(), want.Sum32())
			}
			got := crc32.NewIEEE()
			f = openFile(t, m.Path("big"), os.O_RDONLY)
			harness.Must(t, errors.Join(errorOf(io.Copy(got, f)), f.Close(), os.Remove(m.Path("big"))))
			wantEqual(t, fmt.Sprint("checksum of ", size, " bytes from the mount"), got.Sum32(), want.Sum32())
		}
	})
}

func TestPeersReadEveryKindOfEntry(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		peers := m.User.Peers()

		link := storedBy(t, m.Vault, func() { harness.Must(t, os.Symlink("some/target", m.Path("link"))) })
		wantEqual(t, "type of a stored symlink", lstat(t, link).Mode&unix.S_IFMT, unix.S_IFREG)
		wantPeersRead(t, peers, link, []byte("some/target"))

		tagged := store(t, m, "tagged", "content")
		harness.Must(t, unix.Setxattr(m.Path("tagged"), "user.tag", harness.Bytes(1, 3000), 0))
		wantPeersRead(t, peers, tagged, []byte("content"))

		m.User.Pgpfs("member", "add", m.Vault, harness.NewUser(t, "B").WithKey().Cert()).Run()
		wantPeersRead(t, peers, tagged, []byte("content"))
	})
}

func TestVisibleNamesMirrorTheTree(t *testing.T) {
	t.Parallel()
	m := visibleNames.mount(t)
	harness.WriteFile(t, m.Path("a/b.txt"), "text")
	wantPeersRead(t, []harness.Peer{m.User.GPGPeer()}, filepath.Join(m.Vault, "a/b.txt.gpg"), []byte("text"))
}

func TestEachVersionHasANewSessionKey(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		reader := newGoCrypto(t, m.User)
		seen := map[string]string{}
		wantFresh := func(what, stored string) {
			key := reader.sessionKey(t, stored)
			if earlier, ok := seen[key]; ok {
				t.Errorf("%s has the session key of %s", what, earlier)
			}
			seen[key] = what
		}
		stored := store(t, m, "x", "first")
		wantFresh("the first version", stored)
		for round := range 3 {
			for _, change := range []string{
				"echo same > x", "echo more >> x", "truncate -s 3 x", "printf y | dd of=x conv=notrunc,fsync",
				"truncate -s 2M x", "printf z | dd of=x conv=notrunc", "ln -f x alias; echo linked > x",
			} {
				m.User.Sh(change).In(m.Dir).Run()
				wantFresh(change, stored)
			}
			harness.Must(t, os.Remove(m.Path("alias")))
			for i := range 20 {
				name := fmt.Sprint("twin", round, i)
				wantFresh(name, store(t, m, name, "same"))
			}
			m.Remount()
		}
	})
}

func TestUnchangedFileIsNotRewritten(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("small"), "content")
		harness.WriteFile(t, m.Path("large"), harness.Bytes(1, 2*miB))
		m.Remount()
		wantUnchanged := freeze(t, m.Vault)
		for _, name := range []string{"small", "large"} {
			before := lstat(t, m.Path(name))
			for _, flag := range []int{os.O_WRONLY, os.O_RDWR, os.O_RDWR | os.O_CREATE, os.O_WRONLY | os.O_APPEND} {
				f := openFile(t, m.Path(name), flag)
				harness.Must(t, f.Sync())
				harness.Must(t, flush(fdOf(f)))
				harness.Must(t, f.Close())
			}
			wantEqual(t, "mtime", lstat(t, m.Path(name)).Mtim, before.Mtim)
		}
		m.Unmount()
		wantUnchanged()
	})
}

func TestMountOptions(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		entry, _ := harness.FindMount(m.Dir)
		wantEqual(t, "type", entry.Type, "fuse.pgpfs")
		wantEqual(t, "source", entry.Source, m.Vault)
		wantMountOptions(t, m, "rw", "nosuid", "nodev")
	})
}

func wantMountOptions(t *testing.T, m *harness.Mount, options ...string) {
	t.Helper()
	entry, _ := harness.FindMount(m.Dir)
	for _, option := range options {
		if !slices.Contains(entry.Options, option) {
			t.Errorf("mount options %q lack %s", entry.Options, option)
		}
	}
}

func TestRootMountsWithoutFusermount(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t, "only root can call mount(2)")
	a := harness.NewUser(t, "A").WithKey()
	a.Env = append(a.Env, "PATH="+a.NewDir("empty"))
	m := a.Mount(a.NewVault())
	wantMountOptions(t, m, "nosuid", "nodev")
	harness.WriteFile(t, m.Path("x"), "content")
	m.Remount()
	harness.WantFile(t, m.Path("x"), "content")
}

func TestReadOnlyMount(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("d/x"), "content")
		m.Unmount()
		wantUnchanged := freeze(t, m.Vault)
		m.Flags = []string{"--read-only"}
		m.Start()
		wantReadOnly(t, m)
		m.Unmount()
		wantUnchanged()
	})
}

// wantReadOnly checks a mount whose file d/x holds "content".
func wantReadOnly(t *testing.T, m *harness.Mount) {
	t.Helper()
	x := m.Path("d/x")
	wantMountOptions(t, m, "ro", "nosuid", "nodev")
	for what, err := range map[string]error{
		"create":   os.WriteFile(m.Path("new"), nil, 0o644),
		"open":     errorOf(os.OpenFile(x, os.O_WRONLY, 0)),
		"truncate": os.Truncate(x, 0),
		"chmod":    os.Chmod(x, 0o600),
		"rename":   os.Rename(x, m.Path("y")),
		"unlink":   unix.Unlink(x),
		"mkdir":    os.Mkdir(m.Path("e"), 0o755),
		"symlink":  os.Symlink("x", m.Path("l")),
		"setxattr": unix.Setxattr(x, "user.a", []byte("b"), 0),
	} {
		wantErrno(t, what, err, unix.EROFS)
	}
	harness.WantFile(t, x, "content")
}
