package logstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgpfs/keys/internal/fault"
)

// Locate finds the paths under which dir is pinned. dir need not exist.
func (p Pins) Locate(dir string) (Location, error) {
	if dir == "" {
		return Location{}, fault.Explain(fault.ErrNotVault, "the vault's path is empty")
	}
	paths, err := followLinks(dir)
	if err == nil {
		var info fs.FileInfo
		if info, err = os.Stat(paths[0]); err == nil && !info.IsDir() {
			return Location{}, fault.Explain(fault.ErrNotVault, "%s is not a directory, so it cannot be a vault", dir)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) || len(paths) == 0 {
		return Location{}, fault.Explain(errors.Join(fault.ErrNotVault, err), "cannot use %s as a vault: %v", dir, err)
	}
	return Location{Paths: paths, Pins: p}, nil
}

// maxLinks is the kernel's limit on symbolic links in one path.
const maxLinks = 40

// followLinks returns the absolute forms that path takes as its symbolic links
// are followed one by one, the resolved one first. path need not exist.
func followLinks(path string) (forms []string, err error) {
	if !filepath.IsAbs(path) {
		cwd, err := os.Getwd()
		if err != nil {
			return nil, err
		}
		path = cwd + "/" + path // not cleaned, which would change where "link/.." leads
	}
	at, rest := "/", path
	for links := 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		at = filepath.Join(at, name)
		target, err := os.Readlink(at)
		if err != nil {
			continue
		}
		if links++; links > maxLinks {
			return nil, syscall.ELOOP
		}
		if !strings.Contains("/"+rest+"/", "/../") {
			forms = append(forms, filepath.Join(at, rest))
		}
		if at, rest = filepath.Dir(at), target+"/"+rest; filepath.IsAbs(target) {
			at = "/"
		}
	}
	forms = append(forms, at)
	slices.Reverse(forms)
	return forms, nil
}

// Vacant reports whether dir is missing or holds only what other tools put there.
func Vacant(dir string) bool {
	toolFiles := []string{".git", ".stfolder", ".stignore", ".stversions", ".DS_Store", "lost+found"}
	entries, err := os.ReadDir(dir)
	return errors.Is(err, fs.ErrNotExist) ||
		err == nil && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !slices.Contains(toolFiles, e.Name()) })
}

// Contains reports whether path, with its symbolic links followed, is in the folder.
func (p Location) Contains(path string) bool {
	forms, err := followLinks(path)
	if err != nil {
		return false
	}
	relative, err := filepath.Rel(p.Dir(), forms[0])
	return err == nil && filepath.IsLocal(relative)
}
