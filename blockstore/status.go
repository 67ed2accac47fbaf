package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"pgpfs/openpgp"
)

const (
	maxIncidents = 50
	// repeatQuiet keeps a program that retries from flooding the log.
	repeatQuiet = 10 * time.Second
)

// Status is what a program that uses the vault cannot see for itself.
type Status struct {
	// Unsaved lists the files whose stored message lags behind their content.
	Unsaved []string
	// Conflicts lists the latest conflict copies that this process made.
	Conflicts []string
	// Refusals lists the latest failures to read or store a file, oldest first.
	Refusals []Refusal
}

// A Refusal is the reason behind an error that a program saw.
type Refusal struct {
	Time         time.Time
	Path, Reason string
}

type incidents struct {
	mu        sync.Mutex
	conflicts []string
	refusals  []Refusal
}

// Status reports on this process's use of the vault. It never waits for the disk.
func (v *Vault) Status() Status {
	var s Status
	for _, f := range v.tree.openFiles() {
		var unsaved bool
		if v.tree.locked(func() { unsaved = f.node.unsaved }); unsaved && !f.nameless() {
			s.Unsaved = append(s.Unsaved, f.path())
		}
	}
	slices.Sort(s.Unsaved)
	v.incidents.mu.Lock()
	defer v.incidents.mu.Unlock()
	s.Conflicts, s.Refusals = slices.Clone(v.incidents.conflicts), slices.Clone(v.incidents.refusals)
	return s
}

func keepLatest[T any](list []T, item T) []T {
	return append(list[max(0, len(list)+1-maxIncidents):], item)
}

// report logs why something could not be done to the file at path.
func (v *Vault) report(path, what string, err error) {
	r := Refusal{time.Now(), path, what + ": " + err.Error()}
	in := &v.incidents
	in.mu.Lock()
	defer in.mu.Unlock()
	if i := slices.IndexFunc(in.refusals, func(o Refusal) bool { return o.Path == r.Path && o.Reason == r.Reason }); i >= 0 {
		if r.Time.Sub(in.refusals[i].Time) < repeatQuiet {
			return
		}
		in.refusals = slices.Delete(in.refusals, i, i+1)
	}
	in.refusals = keepLatest(in.refusals, r)
	v.log.Error(what, "path", path, "reason", err.Error())
}

func (v *Vault) reportConflict(path, keptAs string) {
	v.log.Warn("conflict: the file was changed both here and elsewhere; kept both versions", "path", path, "ours", keptAs)
	v.incidents.mu.Lock()
	defer v.incidents.mu.Unlock()
	v.incidents.conflicts = keepLatest(v.incidents.conflicts, keptAs)
}

// refuse reports why n cannot be read. To a program every reason is EIO, so
// that a mount is no oracle for whoever changes the ciphertext.
func (v *Vault) refuse(n *node, err error) error {
	if errors.Is(err, context.Canceled) {
		return withErrno(syscall.EINTR, err)
	}
	path := v.tree.path(n)
	if lacksMemberSignature(err) {
		err = fmt.Errorf("%w; if you trust it, run `%s`, or pass --allow-unsigned", err, v.command("adopt", path))
	}
	v.report(path, "refused", err)
	return withErrno(syscall.EIO, err)
}

func lacksMemberSignature(err error) bool {
	return errors.Is(err, openpgp.ErrUnsigned) || errors.Is(err, openpgp.ErrUnknownSigner)
}
