package symlinks

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestEntersVault(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	if err := errors.Join(err, os.MkdirAll(top+"/sync/vault/sub", 0o755), os.Symlink("sync/vault", top+"/alias"),
		os.Symlink(top+"/mount/dir/up", top+"/back"), os.Symlink("loop", top+"/loop"), os.Symlink("sync/vault/sub", top+"/inner")); err != nil {
		t.Fatal(err)
	}
	inTree := map[string]string{"dir/up": "../..", "dir/loop": "loop", "dir/root": "/", "dir/home": "."}
	r := Resolver{Vault: top + "/sync/vault", MountPoint: top + "/mount", Readlink: func(at string) string { return inTree[at] }}
	for target, want := range map[string]bool{
		r.Vault:                        true,
		r.Vault + "/missing/x":         true,
		r.Vault + "/../elsewhere":      true,
		top + "//sync/./vault":         true,
		top + "/alias/sub":             true,
		top + "/inner":                 true,
		top + "/back/sync/vault":       true,
		top + "/missing/../sync/vault": true,
		"../../sync/vault":             true,
		"up/alias":                     true,
		"home/../../sync/vault":        true,
		"root" + r.Vault:               true,

		"file":             false,
		"../file":          false,
		"../sync/vault":    false,
		"loop":             false,
		top + "/loop":      false,
		top + "/sync":      false,
		r.Vault + "2":      false,
		top + "/mount/dir": false,
	} {
		if got, err := r.EntersVault(t.Context(), "dir", target); got != want || err != nil {
			t.Errorf("%s: got %v, want %v; error: %v", target, got, want, err)
		}
		if got, err := r.MayEnterVault(t.Context(), "dir", target); got != want && target != top+"/back/sync/vault" || err != nil {
			t.Errorf("%s from an unknown mount point: got %v, want %v; error: %v", target, got, want, err)
		}
	}
}
