package mounts

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Read returns the mounts that this process sees.
func Read() (Table, error) {
	data, err := os.ReadFile("/proc/self/mountinfo")
	return parse(string(data)), err
}

// parse reads the format of proc_pid_mountinfo(5):
//
//	ID PARENT DEVICE ROOT DIR OPTIONS [TAG...] - TYPE SOURCE OPTIONS
func parse(mountinfo string) Table {
	var table Table
	for line := range strings.SplitSeq(mountinfo, "\n") {
		before, after, _ := strings.Cut(line, " - ")
		mount, super := strings.Split(before, " "), strings.Split(after, " ")
		if len(mount) < 6 || len(super) < 3 {
			continue
		}
		m := Mount{
			Dir:      unescape(mount[4]),
			Source:   unescape(super[1]),
			Device:   mount[2],
			ReadOnly: strings.HasPrefix(mount[5], "ro"),
			// A bind mount of a subdirectory does not show the vault's root.
			Pgpfs: super[0] == "fuse.pgpfs" && mount[3] == "/",
		}
		for option := range strings.SplitSeq(super[2], ",") {
			if uid, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(uid)
			}
		}
		table = append(table, m)
	}
	return table
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\043`, "#", `\134`, `\`).Replace

// Users lists the processes, among those that the caller may inspect, that
// have a file or their working directory in m.
func (m Mount) Users() []Process {
	var users []Process
	procs, _ := filepath.Glob("/proc/[0-9]*")
	for _, proc := range procs {
		if m.usedBy(proc) {
			pid, _ := strconv.Atoi(filepath.Base(proc))
			name, _ := os.ReadFile(proc + "/comm")
			users = append(users, Process{pid, strings.TrimSuffix(string(name), "\n")})
		}
	}
	slices.SortFunc(users, func(a, b Process) int { return a.PID - b.PID })
	return users
}

func (m Mount) usedBy(proc string) bool {
	links, _ := filepath.Glob(proc + "/fd/*")
	for _, link := range append(links, proc+"/cwd", proc+"/root") {
		if target, err := os.Readlink(link); err == nil {
			if _, inside := Within(m.Dir, target); inside {
				return true
			}
		}
	}
	mapped, _ := os.ReadFile(proc + "/maps")
	return strings.Contains(string(mapped), " "+m.Dir+"/")
}
