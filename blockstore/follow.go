package blockstore

import (
	"context"
	"fmt"
	"path"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/symlinks"
)

// FollowLink is [Vault.Readlink] for the process pid, which may be 0, and a mount
// at mountPoint, an absolute path without symbolic links. It fails with EACCES if
// the link leads into the vault's own folder, where plaintext must never go.
func (v *Vault) FollowLink(ctx context.Context, id NodeID, mountPoint string, pid uint32) (string, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return "", err
	}
	target, err := v.Readlink(ctx, id)
	if err != nil {
		return "", err
	}
	resolver := linkResolver(ctx, v)
	resolver.MountPoint, resolver.PID = mountPoint, pid
	var known []link
	v.tree.locked(func() { known = slices.Clone(n.links) })
	for _, l := range known { // the kernel does not say which of its names is meant
		dir := v.tree.path(l.dir)
		enters, err := resolver.EntersVault(ctx, dir, target)
		if err != nil {
			return "", v.refuse(n, err)
		}
		if enters {
			err := fmt.Errorf("it leads to %s, in the vault's own folder, where a write would not be encrypted; remove the link", target)
			v.report(path.Join(dir, l.name), "symlink not followed", err)
			return "", withErrno(syscall.EACCES, err)
		}
	}
	return target, nil
}

func linkResolver(ctx context.Context, v *Vault) symlinks.Resolver {
	return symlinks.Resolver{Vault: v.Dir(), Readlink: func(at string) (target string) {
		if n, err := v.resolve(at); err == nil {
			target, _ = v.Readlink(ctx, n.id)
			v.release(n)
		}
		return target
	}}
}

// noteLinkIntoVault warns if n, at the path at, is a symlink that may lead into the vault's folder.
func (j *job) noteLinkIntoVault(n *node, at string) {
	if n.format != syscall.S_IFLNK {
		return
	}
	target, err := j.v.Readlink(j.ctx, n.id)
	if err != nil { // the caller reports that
		return
	}
	if enters, _ := linkResolver(j.ctx, j.v).MayEnterVault(j.ctx, path.Dir(at), target); enters {
		j.addNote(Problem{
			Path: at, Kind: kindSymlink,
			Detail: "a symlink to " + target + ", which can lead into the vault's own folder, where a write would not be encrypted; remove it",
		})
	}
}
