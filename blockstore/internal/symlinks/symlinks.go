// Package symlinks finds out whether a symbolic link in a mount leads into the
// folder that stores the vault. A program that wrote through such a link would
// hand plaintext to the storage host, which can move any link into its way.
//
// It resolves a target one name at a time, as the kernel does. Names in the
// mount are looked up in the vault's tree, so that the mount sends no request to
// itself, and all others in the machine's filesystems.
package symlinks

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/singleflight"
)

const (
	// maxLinks is more than the kernel follows in one path.
	maxLinks = 64
	// timeout ends the wait for a filesystem that does not answer.
	timeout = 10 * time.Second
)

// A Resolver resolves the links of one vault.
type Resolver struct {
	// Vault and MountPoint are absolute paths without symbolic links.
	Vault, MountPoint string
	// PID is the process that follows the link, which /proc/self stands for, or 0.
	PID uint32
	// Readlink returns the target of the link at a path in the vault's tree, or
	// "" if there is no link that could be followed.
	Readlink func(path string) string
}

// EntersVault reports whether a link with the given target, in the directory dir
// of the tree, leads into the vault's folder. Passing through counts, since the
// host decides where a path goes from there. What is missing is taken for a
// directory, as somebody may yet make it.
func (r Resolver) EntersVault(ctx context.Context, dir, target string) (bool, error) {
	deadline := time.Now().Add(timeout)
	var vault *entry // looked up once a path leaves the mount
	at := path.Join(r.MountPoint, dir)
	var rest []string
	for links := 0; target != "" && links < maxLinks; links++ {
		if path.IsAbs(target) {
			at = "/"
		}
		rest, target = append(strings.Split(target, "/"), rest...), ""
		for len(rest) > 0 && target == "" {
			next := path.Join(at, rest[0])
			rest = rest[1:]
			switch inTree, mounted := below(r.MountPoint, next); {
			case mounted:
				target = r.Readlink(inTree)
			case next == r.Vault:
				return true, nil
			case r.PID != 0 && (next == "/proc/self" || next == "/proc/thread-self"):
				target = strconv.FormatUint(uint64(r.PID), 10)
			default:
				found, err := lookUp(ctx, deadline, next)
				if err == nil && vault == nil {
					vault, err = lookUp(ctx, deadline, r.Vault)
				}
				if err != nil {
					return false, err
				}
				if os.SameFile(found.info, vault.info) { // as through a bind mount
					return true, nil
				}
				target = found.target
			}
			if target == "" {
				at = next
			}
		}
	}
	return false, nil
}

// MayEnterVault is [Resolver.EntersVault] for a vault whose mount point is not
// known. It tries one in each directory above the vault's folder.
func (r Resolver) MayEnterVault(ctx context.Context, dir, target string) (bool, error) {
	for above := path.Dir(r.Vault); ; above = path.Dir(above) {
		r.MountPoint = path.Join(above, "\x00") // no real entry has this name
		if enters, err := r.EntersVault(ctx, dir, target); enters || err != nil || above == path.Dir(above) {
			return enters, err
		}
	}
}

// below returns the path of at relative to dir, if it is dir or lies in it.
func below(dir, at string) (string, bool) {
	if at == dir {
		return "", true
	}
	return strings.CutPrefix(at, strings.TrimSuffix(dir, "/")+"/")
}

// An entry is what lies at a path outside the mount. It is zero if nothing does.
type entry struct {
	info   fs.FileInfo
	target string
}

// lookUps lets only one call at a time wait for a path. The path may lead to a
// pgpfs mount whose link leads back here, and the mounts would otherwise ask each
// other without end.
var lookUps singleflight.Group

func lookUp(ctx context.Context, deadline time.Time, at string) (*entry, error) {
	answer := lookUps.DoChan(at, func() (any, error) {
		info, err := os.Lstat(at)
		found := &entry{info: info}
		if err == nil && info.Mode()&fs.ModeSymlink != 0 {
			found.target, _ = os.Readlink(at) // if this fails, so does following it
		}
		return found, nil
	})
	select {
	case result := <-answer:
		return result.Val.(*entry), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(time.Until(deadline)):
		return nil, fmt.Errorf("cannot tell where it leads, since %s does not answer", at)
	}
}
