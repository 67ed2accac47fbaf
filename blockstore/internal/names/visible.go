package names

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// The lists below are part of the vault format: adding to them would hide
// entries of existing vaults. All are compared in lower case.
var (
	// messageSuffixes are the endings under which OpenPGP messages are shown.
	messageSuffixes = []string{Suffix, ".pgp", ".asc"}

	// reservedPrefixes start the names of our own files, Syncthing's partial
	// downloads and macOS's resource forks.
	reservedPrefixes = []string{".pgpfs", ".syncthing.", "~syncthing~", "._"}

	// toolDirs are made by the programs that carry or store a vault.
	toolDirs = []string{
		".git", ".hg", ".svn", ".stversions", ".dropbox.cache", ".sync", ".rsync-partial", ".~tmp~",
		".trashes", ".fseventsd", ".spotlight-v100", ".temporaryitems",
		"lost+found", "system volume information", "$recycle.bin",
	}
	toolDirPrefixes = []string{".stfolder", ".trash-"}

	// toolFiles are files that those programs may want to create at any time.
	toolFiles = []string{".gitattributes", ".gitignore", ".gitmodules", ".stignore", ".dropbox", ".ds_store", ".gpg-id"}
)

// litterPrefixes start the names of other files that tools keep in any folder.
// They only spare the user a warning, so the list is no part of the format.
var litterPrefixes = []string{
	".gpg-id.", ".gitkeep", ".fuse_hidden", ".nfs", ".sync_", ".owncloudsync", ".nextcloudsync", ".sync-exclude", ".dropbox.",
	".directory", "desktop.ini", "thumbs.db", "rclone_test", "icon\r",
}

func hasAnyPrefix(s string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}

// belongsToOthers reports whether a stored name is never part of the tree.
func belongsToOthers(stored string, isDir bool) bool {
	lower := strings.ToLower(stored)
	return hasAnyPrefix(lower, reservedPrefixes) ||
		isDir && (slices.Contains(toolDirs, lower) || hasAnyPrefix(lower, toolDirPrefixes))
}

// collides reports whether name would be mistaken for something else if it
// were stored as it is.
func collides(name string, isDir bool) bool {
	if strings.HasPrefix(name, escapePrefix) || belongsToOthers(name+suffix(isDir), isDir) {
		return true
	}
	if !isDir {
		return false
	}
	lower := strings.ToLower(name)
	return strings.HasSuffix(lower, Suffix) || slices.Contains(toolFiles, lower)
}

// cutMessageSuffix removes the ending that marks a file as a message. Some
// tools put their conflict mark after it.
func cutMessageSuffix(stored string) (stem string, ok bool) {
	for _, ending := range messageSuffixes {
		if stem, ok := strings.CutSuffix(stored, ending); ok {
			return stem, stem != ""
		}
	}
	at, ending := 0, ""
	for _, candidate := range messageSuffixes {
		if i := strings.LastIndex(stored, candidate); i > at && IsConflict(stored[i+len(candidate):]) {
			at, ending = i, candidate
		}
	}
	return stored[:at] + stored[at+len(ending):], at > 0 && !isPartial(stored)
}

// partialDownload matches the names under which rclone, browsers and Resilio
// receive a file, and then those of rsync and Nextcloud, which are dot files.
var partialDownload = regexp.MustCompile(`(?s)\.(partial|part|tmp|crdownload|!sync)$|^\..+\.([0-9A-Za-z]{6}|~[0-9a-f]+)$`)

func isPartial(stored string) bool { return partialDownload.MatchString(stored) }

// InTree reports whether a stored entry stands for something in the tree.
func InTree(stored string, isDir bool) bool {
	if belongsToOthers(stored, isDir) {
		return false
	}
	_, isMessage := cutMessageSuffix(stored)
	return isDir || isMessage
}

// IsStray reports whether a file in a vault is neither a message, nor part of
// one, nor a known tool's. Most likely it is plaintext, put there by mistake.
func IsStray(stored string) bool {
	lower := strings.ToLower(stored)
	if InTree(stored, false) || belongsToOthers(stored, false) || slices.Contains(toolFiles, lower) || hasAnyPrefix(lower, litterPrefixes) {
		return false
	}
	return !isPartial(stored) || !slices.ContainsFunc(messageSuffixes, func(ending string) bool { return strings.Contains(stored, ending) })
}

// IsConflict reports whether name carries the mark of a conflict copy, ours or
// a sync tool's.
func IsConflict(name string) bool {
	lower := strings.ToLower(name)
	return slices.ContainsFunc([]string{".sync-conflict-", "conflicted copy", "case conflict", "_conflict-", ".conflict", "..path1", "..path2"},
		func(mark string) bool { return strings.Contains(lower, mark) })
}

// FitsWindows reports whether exFAT, NTFS and SMB keep a stored name as it is.
func FitsWindows(stored string) bool {
	return utf8.ValidString(stored) &&
		!strings.HasSuffix(stored, ".") && !strings.HasSuffix(stored, " ") &&
		!strings.ContainsFunc(stored, func(r rune) bool { return r < ' ' || strings.ContainsRune(`"*:<>?\|`, r) })
}

func escape(name string) string {
	const hex = "0123456789ABCDEF"
	var out strings.Builder
	for i := range len(name) {
		// A leading hyphen would look like a long name.
		if c := name[i]; 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '_' || c == '-' && i > 0 {
			out.WriteByte(c)
		} else {
			out.Write([]byte{'%', hex[c>>4], hex[c&15]})
		}
	}
	return out.String()
}

// unescape leaves a name alone if it was not escaped by us after all.
func unescape(escaped string) string {
	name, err := url.PathUnescape(escaped)
	if err != nil || name == "" {
		return escapePrefix + escaped
	}
	return name
}
