package fstab

import (
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

// SetUpProcess switches to the user that setuid= names, and sets the environment
// so that this user's keys are found. At boot HOME is not set, and after setuid=
// it would still be root's.
func (call Call) SetUpProcess() error {
	if call.account != "" {
		if err := becomeUser(call.account); err != nil {
			return fmt.Errorf("setuid=%s: %w", call.account, err)
		}
	}
	var home syscall.Stat_t
	if syscall.Stat(os.Getenv("HOME"), &home) != nil || int(home.Uid) != os.Geteuid() {
		for _, name := range []string{"XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR", "GNUPGHOME"} {
			if err := os.Unsetenv(name); err != nil {
				return err
			}
		}
		if account, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil {
			if err := os.Setenv("HOME", account.HomeDir); err != nil {
				return err
			}
		}
	}
	if os.Getenv("PATH") == "" {
		if err := os.Setenv("PATH", "/usr/local/bin:/usr/bin:/bin"); err != nil {
			return err
		}
	}
	if call.home != "" {
		return os.Setenv("PGPFS_HOME", call.home)
	}
	return nil
}

func becomeUser(name string) error {
	account, err := user.Lookup(name)
	if err != nil {
		return err
	}
	groups, err := account.GroupIds()
	if err != nil {
		return err
	}
	ids := make([]int, 0, len(groups)+2)
	for _, text := range append([]string{account.Uid, account.Gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return err
		}
		ids = append(ids, id)
	}
	if ids[0] == os.Geteuid() {
		return nil
	}
	if err := syscall.Setgroups(ids[2:]); err != nil {
		return err
	}
	if err := syscall.Setgid(ids[1]); err != nil {
		return err
	}
	return syscall.Setuid(ids[0])
}
