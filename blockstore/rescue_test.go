package blockstore

import (
	"bytes"
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// contentsAfterKill returns every file of a copy of the vault as it is now, once recovered.
func (r *rig) contentsAfterKill() map[string][]byte {
	r.t.Helper()
	image := readDisk(r.t, r.dir).images()[0]
	for name, inode := range image.files { // its writer is alive, so it gets the name of a dead one
		if f, ok := workdir.Parse(strings.TrimPrefix(name, workdir.Path+"/")); ok {
			delete(image.files, name)
			f.Process = "dead"
			image.files[workdir.Path+"/"+f.Name()] = inode
		}
	}
	crashed := &rig{r.t, r.home, memoryDir(r.t) + "/vault"}
	image.restore(r.t, crashed.dir)
	v := crashed.open(nil)
	defer func() { must(r.t, v.Close()) }()
	names, _, err := v.List(Root)
	must(r.t, err)
	contents := map[string][]byte{}
	for _, name := range names {
		content, err := get(v, name)
		must(r.t, err)
		stem, _, isCopy := strings.Cut(name, ".conflict-")
		if isCopy {
			stem += " (copy)"
		}
		contents[stem] = content
	}
	if ours, _, err := v.work.Leftovers(); err != nil || len(ours) > 0 {
		r.t.Fatalf("recovery left %v; error: %v; recovery: %+v", ours, err, v.recovered)
	}
	return contents
}

func TestAutosaveKeepsAFileInProgress(t *testing.T) {
	// The sizes take the file from its overlay into a stream, and a read then ends that.
	steps := []struct {
		size int
		read bool
	}{{10, false}, {5000, false}, {streamedSize + 1, false}, {3 * streamedSize, false}, {4 * streamedSize, true}, {5 * streamedSize, false}}
	for name, old := range map[string][]byte{"new": nil, "over an empty file": {}, "over content": noise(1, 100)} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, keys.CreateOptions{})
			v := r.open(nil)
			defer v.Close()
			flags := os.O_CREATE
			if old != nil {
				must(t, put(v, "log", os.O_CREATE, old))
				flags = os.O_RDWR | os.O_TRUNC
			}
			h, err := openPath(v, "log", flags)
			must(t, err)
			content, written := noise(2, 5*streamedSize), 0
			for _, step := range steps {
				if old == nil && step.size <= streamedSize { // it is streamed by its first save
					continue
				}
				if step.read {
					_, err = h.ReadAt(make([]byte, 1), 0)
					must(t, err)
				}
				_, err = h.Append(content[written:step.size])
				must(t, err)
				written = step.size
				v.files.Autosave(nodeAt(v, "log"))
				want := map[string][]byte{"log": content[:written]}
				if len(old) > 0 {
					want = map[string][]byte{"log": old, "log (copy)": content[:written]}
				}
				wantContents(t, r.contentsAfterKill(), want)
			}
			must(t, h.Close())
			wantContents(t, r.contentsAfterKill(), map[string][]byte{"log": content})
		})
	}
}

func wantContents(t *testing.T, got, want map[string][]byte) {
	t.Helper()
	for name, content := range want {
		if !bytes.Equal(got[name], content) || len(got) != len(want) {
			t.Fatalf("%s has %d bytes, want %d; there are %d files, want %d", name, len(got[name]), len(content), len(got), len(want))
		}
	}
}

func TestAutosavingALogCostsWhatItsGrowthCosts(t *testing.T) {
	for name, flags := range map[string]int{"appended to": os.O_WRONLY, "written anew": os.O_WRONLY | os.O_TRUNC} {
		t.Run(name, func(t *testing.T) {
			_, v := openNew(t)
			must(t, put(v, "log", os.O_CREATE, noise(1, testJournalFrom)))
			h, err := openPath(v, "log", flags)
			must(t, err)
			defer h.Close()
			const rounds = 100
			saves := nodeAt(v, "log").State().Saves
			for range rounds {
				_, err = h.Append(noise(2, 10_000))
				must(t, err)
				v.files.Autosave(nodeAt(v, "log"))
			}
			if rewrites := int(nodeAt(v, "log").State().Saves - saves); rewrites > rounds/5 {
				t.Errorf("%d saves rewrote the file %d times", rounds, rewrites)
			}
		})
	}
}

func TestLongOverwriteThatFailsKeepsBothVersions(t *testing.T) {
	r, v := openNew(t)
	must(t, put(v, "log", os.O_CREATE, []byte("old")))
	h, err := openPath(v, "log", os.O_WRONLY|os.O_TRUNC)
	must(t, err)
	_, err = h.Append([]byte("days of lines"))
	must(t, err)
	v.files.Autosave(nodeAt(v, "log"))
	if _, err = h.WriteAt([]byte("beyond the disk"), 1<<60); err == nil || h.Close() == nil {
		t.Fatal("the failure was not reported")
	}
	wantContents(t, r.contentsAfterKill(), map[string][]byte{"log": []byte("old"), "log (copy)": []byte("days of lines")})
}

// The first release gave a folded journal its own ID, however many saves it had.
func TestJournalFoldedByTheFirstRelease(t *testing.T) {
	base := noise(1, 4*testJournalFrom)
	first := patched(base, 10, "first")
	second := patched(first, 20, "second")
	for name, c := range map[string]struct {
		folded []byte
		want   map[string][]byte
	}{
		"whole":   {second, map[string][]byte{"f": second}},
		"in part": {first, map[string][]byte{"f": first, "f (copy)": second}},
	} {
		t.Run(name, func(t *testing.T) {
			r, v := openNew(t)
			must(t, put(v, "f", os.O_CREATE, base))
			h, err := openPath(v, "f", os.O_WRONLY)
			must(t, err)
			for off, patch := range map[int]string{10: "first", 20: "second"} {
				_, err = h.WriteAt([]byte(patch), int64(off))
				must(t, andThen(err, h.Sync))
			}
			to, err := v.members.AudienceOf(v.tree.Root())
			must(t, err)
			work, err := v.work.List()
			must(t, err)
			next, err := hex.DecodeString(work[0].Tag)
			must(t, err)
			b := message.Spec{Audience: to, Label: openpgp.Label{Vault: to.Roster.VaultID, Version: [16]byte(next)}}
			m, err := v.messages.Compose(b, bytes.NewReader(c.folded))
			must(t, err)
			defer m.Close()
			must(t, m.Draft.Temp.Install(v.store.Root(), "f.gpg", 0))
			wantContents(t, r.contentsAfterKill(), c.want)
		})
	}
}
