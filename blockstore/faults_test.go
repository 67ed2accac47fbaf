package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

// A story is a program's use of the file d/f, in steps.
type story struct {
	name   string
	before []byte // nil if the file is new
	linked bool   // it also has the name g
	steps  func() []step
}

// A step that returns nil promises that the file has the content after.
type step struct {
	do      func(*Vault) error
	after   []byte
	durable bool // even across a power cut
}

const storyFile = "d/f"

func patched(data []byte, off int, patch string) []byte {
	out := slices.Clone(data)
	out = append(out, make([]byte, max(0, off+len(patch)-len(out)))...)
	copy(out[off:], patch)
	return out
}

func overwriteWith(data []byte) func() []step {
	return func() []step {
		return []step{{do: func(v *Vault) error { return put(v, storyFile, os.O_TRUNC, data) }, after: data}}
	}
}

func databaseSteps(before []byte) func() []step {
	return func() []step {
		var h *Handle
		first := patched(before, 4096, "first commit")
		second := patched(first, len(first), "second commit")
		third := second[:len(second)-5]
		write := func(off int, patch string) error {
			_, err := h.WriteAt([]byte(patch), int64(off))
			return err
		}
		return []step{
			{func(v *Vault) (err error) {
				if h, err = openPath(v, storyFile, os.O_RDWR); err != nil {
					return err
				}
				return andThen(write(4096, "first commit"), h.Sync)
			}, first, true},
			{func(*Vault) error {
				return andThen(write(len(first), "second commit"), func() error { return h.Flush(func() bool { return true }) })
			}, second, false},
			{func(v *Vault) error {
				n, err := v.tree.Resolve(storyFile)
				if err != nil {
					return err
				}
				_, err = v.SetAttr(v.ctx, NodeID(n.ID()), Change{Size: new(int64(len(third)))})
				return andThen(err, h.Sync)
			}, third, true},
			{func(*Vault) error { return errors.Join(h.Flush(nil), h.Close()) }, third, true},
		}
	}
}

func andThen(err error, next func() error) error {
	if err != nil {
		return err
	}
	return next()
}

func stories() []story {
	small, other, large := noise(1, 3000), noise(2, 2000), noise(3, testJournalFrom)
	return []story{
		{name: "overwrite", before: small, steps: overwriteWith(other)},
		{name: "stream", before: small, steps: overwriteWith(noise(4, streamedSize+5000))},
		{name: "overwrite with links", before: small, linked: true, steps: overwriteWith(other)},
		{name: "create and sync", steps: func() []step {
			return []step{{func(v *Vault) error {
				h, err := openPath(v, storyFile, os.O_CREATE)
				if err != nil {
					return err
				}
				_, err = h.Append(other)
				return errors.Join(andThen(err, h.Sync), h.Close())
			}, other, true}}
		}},
		{name: "save by rename", before: small, steps: func() []step {
			return []step{
				{func(v *Vault) error { return put(v, "d/f.new", os.O_CREATE, other) }, small, true},
				{func(v *Vault) error {
					dir, err := v.tree.Resolve("d")
					return andThen(err, func() error { return v.Rename(NodeID(dir.ID()), "f.new", NodeID(dir.ID()), "f", Replace) })
				}, other, false},
				{func(v *Vault) error {
					dir, err := v.tree.Resolve("d")
					return andThen(err, func() error { return v.SyncDir(NodeID(dir.ID())) })
				}, other, true},
			}
		}},
		{name: "rekey", before: small, steps: func() []step {
			return []step{{func(v *Vault) error {
				_, err := v.Rekey(v.ctx, RekeyOptions{All: true}, nil)
				return err
			}, small, true}}
		}},
		{name: "journal", before: large, steps: databaseSteps(large)},
		{name: "journal with links", before: large, linked: true, steps: databaseSteps(large)},
	}
}

func (s story) prepare(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, keys.CreateOptions{})
	v := r.open(nil)
	if s.before != nil {
		must(t, put(v, storyFile, os.O_CREATE, s.before))
	}
	if s.linked {
		n, err := v.tree.Resolve(storyFile)
		must(t, err)
		_, err = v.Link(NodeID(n.ID()), Root, "g")
		must(t, err)
	}
	must(t, v.Close())
	return r
}

// verify opens the vault, which recovers it, and wants one of the given contents.
func (s story) verify(r *rig, event string, allowed [][]byte) {
	t := r.t
	t.Helper()
	v := r.open(nil)
	defer func() { must(t, v.Close()) }()
	got, err := get(v, storyFile)
	if err != nil && allowed[0] == nil { // a new file that nothing has been promised of
		return
	}
	if err != nil || !slices.ContainsFunc(allowed, func(want []byte) bool { return bytes.Equal(got, want) }) {
		t.Fatalf("after %s: %d bytes that are none of the %d allowed versions; error: %v; recovery: %+v", event, len(got), len(allowed), err, v.recovered)
	}
	if s.linked {
		if twin, err := get(v, "g"); err != nil || !bytes.Equal(twin, got) {
			t.Fatalf("after %s: its two names differ; error: %v", event, err)
		}
		if direntOf(t, r.dir+"/g.gpg") != direntOf(t, r.dir+"/"+storyFile+names.Suffix) {
			t.Fatalf("after %s: its two names have parted", event)
		}
	}
	if ours, _, err := v.work.Leftovers(); err != nil || slices.ContainsFunc(ours, func(f workdir.File) bool { return f.Role != workdir.Damaged }) {
		t.Fatalf("after %s: recovery left %v; error: %v; recovery: %+v", event, ours, err, v.recovered)
	}
}

// A probe is a backing hook that can be switched on and off.
type probe struct {
	mu   sync.Mutex
	call func(op string, fd int) error
}

func (p *probe) set(call func(op string, fd int) error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.call = call
}

func (p *probe) hook(op string, fd int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.call == nil {
		return nil
	}
	return p.call(op, fd)
}

func TestEachBackingCallFails(t *testing.T) {
	t.Parallel()
	for _, s := range stories() {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			r := s.prepare(t)
			start, reported := readDisk(t, r.dir).images()[0], 0
			for nth := 0; ; nth++ {
				// A lasting fault is a disk that has gone; a passing one tests the way back.
				failed, passingErr := s.failCall(r, start, nth, false)
				if failed == "" {
					break
				}
				if _, lastingErr := s.failCall(r, start, nth, true); passingErr != nil || lastingErr != nil {
					reported++
				}
			}
			if reported < 10 {
				t.Errorf("only %d faults reached the caller", reported)
			}
		})
	}
}

// failCall runs the story with its nth backing call failing, and returns that
// call's name, or "" if there are not so many, and the error that a step gave.
func (s story) failCall(r *rig, start image, nth int, lasting bool) (failed string, err error) {
	start.restore(r.t, r.dir)
	var p probe
	v := r.open(p.hook)
	calls, previous := 0, ""
	p.set(func(op string, _ int) error {
		if op != "read" || previous != "read" { // a run of reads is all alike
			calls++
		}
		previous = op
		if calls == nth+1 && failed == "" || lasting && failed != "" {
			failed += op + " "
			return syscall.EIO
		}
		return nil
	})
	allowed := [][]byte{s.before}
	for _, step := range s.steps() {
		if err = step.do(v); err != nil {
			allowed = append(allowed, step.after)
			break
		}
		allowed = [][]byte{step.after}
	}
	if !lasting {
		p.set(nil)
	}
	_ = v.Close()
	p.set(nil)
	if failed == "" {
		must(r.t, err)
	}
	s.verify(r, fmt.Sprintf("call %d failed (%s; lasting: %v; the step returned %v)", nth, strings.Fields(failed + " none")[0], lasting, err), allowed)
	return failed, err
}

// A crash is an image and the contents that the file may have in it.
type crash struct {
	image
	event   string
	allowed [][]byte
}

// A recorder collects every distinct state that a crash could leave.
type recorder struct {
	disk                *disk
	afterKill, afterCut [][]byte
	crashes             []crash
	index               map[[32]byte]int
}

func (rec *recorder) hook(op string, fd int) error {
	if op != "stat" && op != "read" && op != "opendir" && op != "open" {
		rec.record("before " + op)
		rec.disk.observe(op, fd)
	}
	return nil
}

func (rec *recorder) record(when string) {
	for _, im := range rec.disk.images() {
		c := crash{im, im.cause + " " + when, rec.afterCut}
		if im.cause == killed {
			c.allowed = rec.afterKill
		}
		digest := im.digest()
		if i, seen := rec.index[digest]; !seen {
			rec.index[digest] = len(rec.crashes)
			rec.crashes = append(rec.crashes, c)
		} else { // it must satisfy both promises
			earlier := &rec.crashes[i]
			earlier.event += ", or " + c.event
			earlier.allowed = slices.DeleteFunc(slices.Clone(earlier.allowed), func(a []byte) bool {
				return !slices.ContainsFunc(c.allowed, func(b []byte) bool { return bytes.Equal(a, b) })
			})
			earlier.event = earlier.event[:min(len(earlier.event), 300)]
		}
	}
}

func newRecorder(r *rig, allowed [][]byte) *recorder {
	return &recorder{disk: readDisk(r.t, r.dir), afterKill: allowed, afterCut: allowed, index: map[[32]byte]int{}}
}

func (s story) verifyCrashes(r *rig, crashes []crash) {
	r.t.Helper()
	for _, c := range crashes {
		if len(c.allowed) == 0 {
			r.t.Fatalf("the disk is the same for promises that contradict each other: %s", c.event)
		}
		c.restore(r.t, r.dir)
		s.verify(r, c.event, c.allowed)
	}
}

func TestCrashAtEachBackingCall(t *testing.T) {
	t.Parallel()
	for _, s := range stories() {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			r := s.prepare(t)
			var p probe
			v, rec := r.open(p.hook), newRecorder(r, [][]byte{s.before})
			p.set(rec.hook)
			for _, step := range s.steps() {
				rec.afterKill = append(slices.Clip(rec.afterKill), step.after)
				rec.afterCut = append(slices.Clip(rec.afterCut), step.after)
				must(t, step.do(v))
				if rec.afterKill = [][]byte{step.after}; step.durable {
					rec.afterCut = rec.afterKill
				}
				rec.record("after a step")
			}
			p.set(nil)
			must(t, v.Close())
			if len(rec.crashes) < 2 {
				t.Fatalf("only %d crashes were tried", len(rec.crashes))
			}
			if tried := s.crashDuringRecovery(r, rec.crashes); tried == 0 && (s.linked || s.name == "journal") {
				t.Error("no crash left anything to recover")
			}
			s.verifyCrashes(r, rec.crashes)
		})
	}
}

// crashDuringRecovery interrupts, at each call, the recovery from the last kill
// that left each kind of work before the stored file was finished.
func (s story) crashDuringRecovery(r *rig, crashes []crash) (tried int) {
	const stored = storyFile + names.Suffix
	final, err := os.ReadFile(r.dir + "/" + stored)
	must(r.t, err)
	seen := map[string]bool{"": true}
	for _, first := range slices.Backward(crashes) {
		var roles []string
		for name := range first.files {
			if f, ok := workdir.Parse(strings.TrimPrefix(name, workdir.Path+"/")); ok && f.HoldsChanges() && first.cause == killed {
				roles = append(roles, string(f.Role))
			}
		}
		slices.Sort(roles)
		situation := strings.Join(roles, " ")
		if seen[situation] || bytes.Equal(first.data[first.files[stored]], final) {
			continue
		}
		seen[situation] = true
		first.restore(r.t, r.dir)
		rec := newRecorder(r, first.allowed)
		var p probe
		p.set(rec.hook)
		must(r.t, r.open(p.hook).Close())
		s.verifyCrashes(r, rec.crashes)
		tried += len(rec.crashes)
	}
	return tried
}
