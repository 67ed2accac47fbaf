package blockstore

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path"
	"testing"

	"go.uber.org/goleak"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/keys"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// memoryDir is a folder on tmpfs, where syncs are free and inode numbers are not reused.
func memoryDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "pgpfs-test-")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

const (
	testJournalFrom = 16 << 10
	// streamedSize is where a file that is written in order begins to be streamed.
	streamedSize = 256 << 10
)

// A rig is a user with a key and a vault.
type rig struct {
	t    testing.TB
	home *keys.Home
	dir  string
}

func newRig(t testing.TB, o keys.CreateOptions) *rig {
	t.Helper()
	root := memoryDir(t)
	r := &rig{t, keys.OpenHomeAt(root + "/home"), root + "/vault"}
	_, err := r.home.Generate(keys.GenerateOptions{UserID: "A <a@example.org>", NoPassphrase: true})
	must(t, err)
	_, err = r.home.Create(t.Context(), r.dir, o)
	must(t, err)
	return r
}

func (r *rig) open(hook backing.Hook) *Vault {
	r.t.Helper()
	access, err := r.home.Open(r.t.Context(), r.dir, keys.OpenOptions{})
	must(r.t, err)
	v, err := Open(access, Options{testOptions: testOptions{hook: hook, noTimers: true, journalFrom: testJournalFrom}})
	must(r.t, err)
	return v
}

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// openPath opens a file, creating it and its directories with os.O_CREATE.
func openPath(v *Vault, at string, flags int) (*Handle, error) {
	if flags&os.O_CREATE != 0 {
		dir, name := path.Split(at)
		parent, err := v.editor.MakeDirs(dir)
		if err != nil {
			return nil, err
		}
		h, _, err := v.Create(NodeID(parent.ID()), name, 0o644, Owner(inode.ProcessOwner()))
		return h, err
	}
	n, err := v.tree.Resolve(at)
	if err != nil {
		return nil, err
	}
	return v.OpenFile(v.ctx, NodeID(n.ID()), flags)
}

// put writes a file as cp does.
func put(v *Vault, at string, flags int, data []byte) error {
	h, err := openPath(v, at, flags|os.O_WRONLY)
	if err != nil {
		return err
	}
	defer h.Close()
	for off := 0; off < len(data) && err == nil; off += 128 << 10 {
		_, err = h.WriteAt(data[off:min(len(data), off+128<<10)], int64(off))
	}
	if flushErr := h.Flush(nil); err == nil {
		err = flushErr
	}
	return err
}

func get(v *Vault, at string) ([]byte, error) {
	var content bytes.Buffer
	err := v.Cat(v.ctx, at, &content)
	return content.Bytes(), err
}

// nodeAt returns the node at a path, or nil.
func nodeAt(v *Vault, at string) *inode.Node {
	n, _ := v.tree.Resolve(at)
	return n
}
