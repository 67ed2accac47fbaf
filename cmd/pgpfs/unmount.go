package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/fs"
)

func init() { register(newUnmountCommand) }

func newUnmountCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		GroupID: groupMount,
		Short:   "Store everything and end a mount",
		Long: `End the mount on DIR. The command returns once everything is stored, and fails
if something could not be. A mount that is in use stays, and the programs that
use it are named. A stale mount, whose daemon has died, is cleared.`,
		Example:           "  pgpfs unmount ~/private",
		Args:              operands("DIR"),
		ValidArgsFunction: completeMounts,
		RunE: func(_ *cobra.Command, args []string) error {
			m, err := findMount(args[0])
			if err != nil {
				return err
			}
			// Our own working directory must not keep the mount busy.
			if err := os.Chdir("/"); err != nil {
				return err
			}
			err = a.unmount(m)
			if errors.Is(err, syscall.EBUSY) || exitCodeOf(err) == exitBusy {
				return busyError(m)
			}
			return err
		},
	}
}

func findMount(arg string) (mounts.Mount, error) {
	dir, err := mounts.Resolve(arg)
	if err != nil {
		return mounts.Mount{}, err
	}
	table, err := mounts.Read()
	if err != nil {
		return mounts.Mount{}, err
	}
	m, rel, ok := table.Holding(dir)
	if ok && rel == "." {
		if uid := os.Geteuid(); uid != 0 && uid != m.Owner {
			return m, failf(exitMountPoint, "%s was mounted by user %d\nonly that user or root can unmount it", dir, m.Owner)
		}
		return m, nil
	}
	hint := "'pgpfs status' lists your mounts"
	for _, other := range table {
		if other.Pgpfs && (other.Source == dir || ok && other == m) {
			hint = "name the mount point: pgpfs unmount " + shellQuote(other.Dir)
		}
	}
	return m, failf(exitMountPoint, "no vault is mounted on %s\n%s", dir, hint)
}

func (a *app) unmount(m mounts.Mount) error {
	daemon, err := control.Dial(m)
	if errors.Is(err, control.ErrNoDaemon) {
		return a.unmountWithoutDaemon(m)
	} else if err != nil {
		return fmt.Errorf("%s is still mounted: %w\nif it was stopped, continue it with SIGCONT; SIGTERM makes it store everything and exit", m.Dir, err)
	}
	defer daemon.Close()
	if daemon.Dir == m.Dir {
		err = daemon.Send(control.Unmount)
	} else if err = daemon.Send(control.Wait); err == nil {
		err = unmountFromOutside(m.Dir) // the daemon's own path no longer leads here
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Dir, err)
	}
	reply, err := daemon.Receive()
	if err != nil {
		return failf(exitNotStored, "the daemon ended before it confirmed that everything is stored\ncheck the vault: pgpfs fsck %s", shellQuote(m.Source))
	}
	if reply.Code != 0 {
		return failf(exitCode(reply.Code), "%s", reply.Error)
	}
	return nil
}

func (a *app) unmountWithoutDaemon(m mounts.Mount) error {
	if m.Stale() {
		if err := fs.Detach(m.Dir); err != nil {
			return fmt.Errorf("cannot clear the stale mount %s: %w", m.Dir, err)
		}
		a.notef("Cleared the stale mount %s. Its daemon had died; what was closed or synced before that is safe.", m.Dir)
		return nil
	}
	// The daemon is in another network namespace, or root is looking at another
	// user's stale mount, which the kernel does not let it probe.
	if err := unmountFromOutside(m.Dir); err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Dir, err)
	}
	a.warnf("unmounted %s, but found no daemon to confirm that everything is stored", m.Dir)
	return nil
}

func busyError(m mounts.Mount) error {
	const shown = 8
	var names []string
	users := m.Users()
	for _, p := range users[:min(len(users), shown)] {
		names = append(names, fmt.Sprintf("%s (%d)", p.Name, p.PID))
	}
	if len(users) > shown {
		names = append(names, fmt.Sprintf("%d more", len(users)-shown))
	}
	if len(names) == 0 {
		names = []string{"another user's program, or another mount"}
	}
	return failf(exitBusy, "%s is busy: in use by %s\nclose its files and leave its directories, then try again", m.Dir, strings.Join(names, ", "))
}

func completeMounts(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	var dirs []string
	table, _ := mounts.Read()
	for _, m := range table {
		if m.Pgpfs && len(args) == 0 {
			dirs = append(dirs, m.Dir)
		}
	}
	return dirs, cobra.ShellCompDirectiveDefault
}
