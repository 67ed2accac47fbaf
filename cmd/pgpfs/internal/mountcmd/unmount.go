package mountcmd

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mountpoint"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/fs"
	"pgpfs/keys/quote"
)

// Unmount returns the command pgpfs unmount.
func Unmount(con *cli.Console) *cobra.Command {
	return &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		GroupID: cli.GroupMount,
		Short:   "Store everything and end a mount",
		Long: `End the mount on DIR. The command returns once everything is stored, and fails
if something could not be. A mount that is in use stays, and the programs that
use it are named. A stale mount, whose daemon has died, is cleared.`,
		Example:           "  pgpfs unmount ~/private",
		Args:              cli.Operands("DIR"),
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
			err = unmount(con, m)
			if errors.Is(err, syscall.EBUSY) || exit.CodeOf(err) == exit.Busy {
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
	m, rel, ok := table.Containing(dir)
	if ok && rel == "." {
		if uid := os.Geteuid(); uid != 0 && uid != m.Owner {
			return m, exit.Errorf(exit.MountPoint, "%s was mounted by user %d\nonly that user or root can unmount it", dir, m.Owner)
		}
		return m, nil
	}
	hint := "'pgpfs status' lists your mounts"
	for _, other := range table {
		if other.Pgpfs && (other.Source == dir || ok && other == m) {
			hint = "name the mount point: pgpfs unmount " + quote.Shell(other.Dir)
		}
	}
	return m, exit.Errorf(exit.MountPoint, "no vault is mounted on %s\n%s", dir, hint)
}

func unmount(con *cli.Console, m mounts.Mount) error {
	client, err := control.Dial(m)
	if errors.Is(err, control.ErrNoDaemon) {
		return unmountWithoutDaemon(con, m)
	} else if err != nil {
		return fmt.Errorf("%s is still mounted: %w\nif it was stopped, continue it with SIGCONT; SIGTERM makes it store everything and exit", m.Dir, err)
	}
	defer client.Close()
	if client.Dir == m.Dir {
		err = client.Send(control.Unmount)
	} else if err = client.Send(control.Wait); err == nil {
		err = mountpoint.Unmount(m.Dir) // the mount has moved, so the daemon cannot unmount it by its path
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Dir, err)
	}
	reply, err := client.Receive()
	if err != nil {
		return exit.Errorf(exit.NotStored, "the daemon ended before it confirmed that everything is stored\ncheck the vault: pgpfs fsck %s", quote.Shell(m.Source))
	}
	if reply.Code != 0 {
		return exit.Errorf(exit.Code(reply.Code), "%s", reply.Error)
	}
	return nil
}

func unmountWithoutDaemon(con *cli.Console, m mounts.Mount) error {
	if m.Stale() {
		if err := fs.Detach(m.Dir); err != nil {
			return fmt.Errorf("cannot clear the stale mount %s: %w", m.Dir, err)
		}
		con.Notef("Cleared the stale mount %s. Its daemon had died; what was closed or synced before that is safe.", m.Dir)
		return nil
	}
	// The daemon is in another network namespace, or root is looking at another
	// user's stale mount, which the kernel does not let it probe.
	if err := mountpoint.Unmount(m.Dir); err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Dir, err)
	}
	con.Warnf("unmounted %s, but found no daemon to confirm that everything is stored", m.Dir)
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
	return exit.Errorf(exit.Busy, "%s is busy: in use by %s\nclose its files and leave its directories, then try again", m.Dir, strings.Join(names, ", "))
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
