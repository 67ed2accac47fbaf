package safefile

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// tick is well above the grain of a local filesystem's timestamps. Two changes
// within one tick can leave a directory with the same stamp.
const tick = 50 * time.Millisecond

// Watch tells cheaply whether names have come or gone in a directory. It costs
// one stat where the directory's timestamps can be relied on, and a listing
// elsewhere. It is not safe for concurrent use.
type Watch struct {
	Path string

	stamp   Stamp
	names   []string
	settled bool // any further change will alter the stamp
}

// Changed reports whether the directory may have changed since the last call.
func (w *Watch) Changed() bool {
	now := time.Now()
	var st unix.Stat_t
	err := unix.Stat(w.Path, &st)
	stamp := stampOf(&st)
	if err == nil && w.settled && stamp == w.stamp {
		return false
	}
	var names []string
	if err == nil {
		names, err = list(w.Path)
	}
	changed := err != nil || stamp != w.stamp || !slices.Equal(names, w.names)
	w.stamp, w.names = stamp, names
	w.settled = err == nil && st.Ctim.Nsec != 0 && now.Sub(time.Unix(st.Ctim.Unix())) > tick && keepsDirectoryTimes(w.Path)
	return changed
}

func list(path string) ([]string, error) {
	d, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	return d.Names()
}
