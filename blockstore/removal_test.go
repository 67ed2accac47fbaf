package blockstore

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

func wantMembers(t *testing.T, v *Vault, want int) {
	t.Helper()
	if got := v.members.Fresh().Roster.Members; len(got) != want {
		t.Fatalf("the members are %v, want %d", got, want)
	}
}

func mentions(list []Problem, phrase string) bool {
	return slices.ContainsFunc(list, func(p Problem) bool { return strings.Contains(p.Path+" "+p.Detail+" "+p.Fix, phrase) })
}

func wantAttribution(t *testing.T, v *Vault, at, signer, author string) {
	t.Helper()
	if d, err := v.Describe(t.Context(), at); err != nil || !strings.HasPrefix(d.Signer, signer) || !strings.HasPrefix(d.Author, author) {
		t.Errorf("%s is signed by %s and written by %s, want %s and %s; error: %v", at, d.Signer, d.Author, signer, author, err)
	}
}

func TestReencryptionLeavesAFalseAuthorToItsSigner(t *testing.T) {
	r, a := openNew(t)
	b := r.join(a, "B <b@example.org>").use()
	r.join(a, "C <c@example.org>")
	to, err := b.members.AudienceOf(b.tree.Root())
	must(t, err)
	spec := message.Spec{Audience: to, Label: openpgp.Label{Vault: to.Roster.VaultID}}
	for _, member := range to.Roster.Members {
		if strings.HasPrefix(member.UserID, "A") {
			spec.Label.Author = members.FingerprintOf(member)
		}
	}
	m, err := b.messages.Compose(spec, strings.NewReader("A owes B"))
	must(t, err)
	defer m.Close()
	message := make([]byte, m.Info.Size)
	_, err = m.File.ReadAt(message, 0)
	must(t, errors.Join(err, os.WriteFile(r.dir+"/claim.gpg", message, 0o644)))

	_, err = a.Rekey(t.Context(), RekeyOptions{All: true}, nil)
	must(t, err)
	if now, _ := os.ReadFile(r.dir + "/claim.gpg"); bytes.Contains(now, message[len(message)-32:]) {
		t.Error("it was not encrypted anew")
	}
	wantAttribution(t, a, "claim", "B", "A")
	_, _, err = a.RemoveMember(t.Context(), "c@example.org", nil)
	must(t, err)
	wantAttribution(t, a, "claim", "B", "A")
	_, _, err = a.RemoveMember(t.Context(), "b@example.org", nil)
	must(t, err)
	wantAttribution(t, a, "claim", "A", "B")
}

func TestStrayEntriesDoNotPreventARemoval(t *testing.T) {
	inPlaceOfWork := func(create func(at string) error) func(string) error {
		return func(vault string) error {
			return errors.Join(os.RemoveAll(vault+"/"+workdir.Path), create(vault+"/"+workdir.Path))
		}
	}
	for name, c := range map[string]struct {
		plant  func(vault string) error
		listed string
	}{
		"work is a file":    {inPlaceOfWork(func(at string) error { return os.WriteFile(at, nil, 0o644) }), "not a directory"},
		"work is a symlink": {inPlaceOfWork(func(at string) error { return os.Symlink("..", at) }), "not a directory"},
		"work is a FIFO":    {inPlaceOfWork(func(at string) error { return unix.Mkfifo(at, 0o644) }), "not a directory"},
		"socket":            {func(vault string) error { return unix.Mknod(vault+"/.pgpfs-attrs.gpg", unix.S_IFSOCK|0o644, 0) }, "no such device"},
		"undecodable name":  {func(vault string) error { return os.Mkdir(vault+"/%%-"+strings.Repeat("a", 32), 0o755) }, "cannot be read"},
		"deep nesting":      {func(vault string) error { return os.MkdirAll(vault+strings.Repeat("/d", tree.MaxDepth+1), 0o755) }, "directories deep"},
	} {
		t.Run(name, func(t *testing.T) {
			r, a := openNew(t)
			must(t, put(r.join(a, "B <b@example.org>").use(), "by-b", os.O_CREATE, []byte("honest")))
			must(t, c.plant(r.dir))
			_, report, err := r.use().RemoveMember(t.Context(), "b@example.org", nil)
			if must(t, err); !mentions(slices.Concat(report.Problems, report.Notes), c.listed) {
				t.Errorf("the report is %+v", report)
			}
			wantMembers(t, a, 1)
			wantContent(t, a, "by-b", "honest")
		})
	}
}

func TestFileThatCannotBeVouchedForCanBeAdopted(t *testing.T) {
	r := newRig(t, keys.CreateOptions{})
	var immutable atomic.Bool
	a := r.open(func(op string, _ int) error {
		if op == "rename" && immutable.Load() {
			return syscall.EPERM
		}
		return nil
	})
	defer a.Close()
	must(t, put(r.join(a, "B <b@example.org>").use(), "by-b", os.O_CREATE, []byte("honest")))
	immutable.Store(true)
	_, report, err := a.RemoveMember(t.Context(), "b@example.org", nil)
	if must(t, err); !mentions(report.Problems, "not permitted") || !mentions(report.Problems, "pgpfs adopt "+r.dir+" by-b") {
		t.Errorf("the report is %+v", report)
	}
	wantMembers(t, a, 1)

	immutable.Store(false)
	_, err = a.Adopt(t.Context(), []string{"by-b"}, nil)
	must(t, err)
	wantContent(t, a, "by-b", "honest")
}

func TestImportAndExportStopAtTheSameDepth(t *testing.T) {
	_, v := openNew(t)
	src, dest, deepest := memoryDir(t), memoryDir(t), strings.Repeat("d/", tree.MaxDepth)
	must(t, errors.Join(os.MkdirAll(filepath.Join(src, deepest, "beyond"), 0o755), os.WriteFile(filepath.Join(src, deepest, "f"), nil, 0o644)))
	report, err := v.Import(t.Context(), src, nil)
	if must(t, err); len(report.Problems) != 1 || !mentions(report.Problems, "beyond") {
		t.Errorf("import reports %.200v", report.Problems)
	}
	report, err = v.Export(t.Context(), dest, ExportOptions{}, nil)
	if must(t, err); len(report.Problems) != 0 || report.Changed != 1 {
		t.Errorf("export reports %.200v", report)
	}
}
