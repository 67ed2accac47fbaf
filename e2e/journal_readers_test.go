//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// backUp copies a vault as it is now, and returns the copy.
func backUp(m *harness.Mount) string {
	backup := m.User.NewPath("backup")
	m.User.Command("cp", "-a", m.Vault, backup).Run()
	return backup
}

// onAnotherMachine returns the same person with a state directory of their own.
func onAnotherMachine(t *testing.T, u *harness.User) *harness.User {
	t.Helper()
	other := harness.NewUser(t, "A2")
	other.Pgpfs("key", "import", u.SecretKey()).Run()
	return other
}

func TestEveryReaderAppliesTheJournalOfABackup(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		j := startJournal(t, m, "before")
		j.content = append(j.content, "longer"...)
		writeAt(t, j.file, "longer", journaledSize)
		harness.Must(t, j.file.Sync())
		harness.Must(t, os.Rename(m.Path("before"), m.Path("x")))
		j.crash()
		backup, other := backUp(m), onAnotherMachine(t, m.User)
		wantUnchanged := freeze(t, backup)

		for _, u := range []*harness.User{m.User, other} {
			harness.Must(t, harness.Same([]byte(u.Pgpfs("cat", backup, "x").Run().Stdout), j.content))
			for _, flags := range [][]string{nil, {"--salvage"}} {
				out := u.NewPath("out")
				u.Pgpfs("export", backup, out).Args(flags...).Run()
				wantNames(t, out, "x")
				harness.WantFile(t, out+"/x", j.content)
			}
			reader := u.Mount(backup, "--read-only")
			wantEqual(t, "size", lstat(t, reader.Path("x")).Size, int64(len(j.content)))
			harness.WantFile(t, reader.Path("x"), j.content)
			reader.Unmount()
		}
		writer := other.Mount(backup)
		harness.WantFile(t, writer.Path("x"), j.content)
		wantUnchanged()

		harness.Must(t, change(writer.Path("x"), 0, []byte("edit"), 0))
		writer.Unmount()
		other.Pgpfs("fsck", "--repair", "--take-over", backup).Run()
		writer.Start()
		harness.WantFile(t, writer.Path("x"), append([]byte("edit"), j.content[4:]...))
		harness.Must(t, noWorkFiles(writer))
	})
}

func TestSalvageAppliesTheJournalOfADamagedFile(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		content := harness.Bytes(1, 4*miB)
		stored := store(t, m, "x", content)
		m.Unmount()
		harness.WriteFile(t, stored, flipped(harness.ReadFile(t, stored), 2*miB+miB/2))
		m.Start()
		m.User.Sh("printf more >>x").In(m.Dir).Run()
		m.Unmount()

		out := m.User.NewPath("out")
		wantEqual(t, "exit code", m.User.Pgpfs("export", "--salvage", m.Vault, out).Try().Code, 18)
		clear(content[2*miB : 3*miB])
		harness.WantFile(t, out+"/x", append(content, "more"...))
	})
}

func TestJournalThatCannotBeAppliedIsNamed(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		theirs := harness.Bytes(7, journaledSize)
		theirMessage := harness.ReadFile(t, store(t, m, "x", theirs))
		harness.Must(t, os.Remove(m.Path("x")))
		j := startJournal(t, m, "x")
		j.crash()
		deliver(t, j.stored, theirMessage)
		other := onAnotherMachine(t, m.User)

		if r := other.Pgpfs("cat", m.Vault, "x").Run(); !strings.Contains(r.Stderr, ".journal") {
			t.Errorf("cat says nothing of the journal: %s", r.Stderr)
		}
		out := other.NewPath("out")
		other.Pgpfs("export", m.Vault, out).Run()
		harness.Must(t, bothVersionsKept(t, out, "x", theirs, j.content))

		for _, path := range workFiles(m.Vault) {
			if strings.HasSuffix(path, ".base") {
				harness.Must(t, os.Remove(path))
			}
		}
		if r := other.Pgpfs("export", m.Vault, other.NewPath("out")).Try(); r.Code != 18 || !strings.Contains(r.Stdout+r.Stderr, ".journal") {
			t.Errorf("export without the base: %v", r)
		}
		reader := other.Mount(m.Vault)
		reader.AwaitLog("are not shown")
	})
}

func TestPrefixOfAJournalFoldedElsewhereLosesNoSave(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		for _, editedThere := range []bool{false, true} {
			m := v.mount(t)
			j := startJournal(t, m, "x")
			var backup string
			j.keepBusy(func() { backup = backUp(m) })
			prefix := bytes.Clone(j.content)
			j.edit()
			j.crash()

			other := onAnotherMachine(t, m.User)
			other.Pgpfs("fsck", "--repair", "--take-over", backup).Run()
			if editedThere {
				there := other.Mount(backup)
				other.Sh("printf edit >>x").In(there.Dir).Run()
				there.Unmount()
			}
			deliver(t, j.stored, harness.ReadFile(t, filepath.Join(backup, filepath.Base(j.stored))))
			m.Start()
			if editedThere {
				harness.Must(t, bothVersionsKept(t, m.Dir, "x", append(prefix, "edit"...), j.content))
			} else {
				wantNames(t, m.Dir, "x")
				harness.WantFile(t, m.Path("x"), j.content)
			}
		}
	})
}

func TestStaleJournalDoesNotBringBackADeletedFile(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		startJournal(t, m, "x").crash()
		restore := saveWork(t, m)
		m.Start()
		harness.Must(t, os.Remove(m.Path("x")))
		m.Unmount()
		restore()
		m.Start()
		if names := namesIn(t, m.Dir); len(names) != 1 || !strings.HasPrefix(names[0], "x.conflict-") {
			t.Errorf("the mount holds %q, want only a conflict copy", names)
		}
	})
}

func TestSnapshotOfAJournalDoesNotChange(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		m := v.mount(t)
		j := startJournal(t, m, "x")
		snapshot := m.User.NewPath("snapshot")
		m.User.Command("cp", "-al", m.Vault, snapshot).Run()
		wantUnchanged := freeze(t, snapshot)
		j.edit()
		j.crash()
		m.Start()
		wantUnchanged()
		wantNames(t, m.Dir, "x")
		harness.WantFile(t, m.Path("x"), j.content)
	})
}

func TestRemovalKeepsTheLeaversJournal(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a, b := harness.NewUser(t, "A").WithKey(), harness.NewUser(t, "B").WithKey()
		vault := a.NewVault(append([]string{"--member", b.Cert()}, v.initFlags...)...)
		j := startJournal(t, b.Mount(vault), "x")
		j.crash()
		a.Pgpfs("member", "remove", vault, b.Email).Run()
		harness.Must(t, harness.Same([]byte(a.Pgpfs("cat", vault, "x").Run().Stdout), j.content))
		b.Pgpfs("cat", vault, "x").Fail()
		if who := a.Pgpfs("who", "--json", vault, "x").Run().Stdout; !strings.Contains(who, b.Email) {
			t.Errorf("the file no longer names its author: %s", who)
		}
		a.Pgpfs("fsck", vault).Run()
	})
}

func TestRefusedTruncationLeavesTheSize(t *testing.T) {
	onSmallDisk(t, 4*miB, func(t *testing.T, m *harness.Mount, disk string) {
		harness.WriteFile(t, m.Path("x"), "content")
		m.Remount()
		fillDisk(t, disk)
		m.User.Sh(": >x").In(m.Dir).Fail("No space")
		wantEqual(t, "size", lstat(t, m.Path("x")).Size, 7)
	})
}

func TestWriteClaimsRoomToRestartASnapshotsJournal(t *testing.T) {
	onSmallDisk(t, 4*journaledSize, func(t *testing.T, m *harness.Mount, disk string) {
		j := startJournal(t, m, "x")
		change := harness.Bytes(1, journaledSize/4)
		writeAt(t, j.file, change, 0)
		copy(j.content, change)
		harness.Must(t, j.file.Sync())
		harness.WriteFile(t, filepath.Join(disk, "spare"), harness.Bytes(2, len(change)/2))
		m.User.Command("cp", "-al", m.Vault, filepath.Join(disk, "snapshot")).Run()
		free := fillDisk(t, disk)
		harness.Must(t, os.Remove(filepath.Join(disk, "spare")))

		// There is room for this write, but not for the earlier one again.
		if _, err := j.file.WriteAt([]byte("late"), 0); err == nil {
			copy(j.content, "late")
			harness.Must(t, j.file.Sync())
		}
		free()
		harness.Must(t, j.file.Close())
		m.Remount()
		harness.WantFile(t, m.Path("x"), j.content)
	})
}

func TestLiveMountReportsAJournalThatHasDiverged(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		j := startJournal(t, m, "x")
		j.crash()
		work, delayed := filepath.Join(m.Vault, ".pgpfs", "work"), m.User.NewPath("delayed")
		m.User.Sh(`cp -a "$1" "$2"; rm "$1"/.pgpfs-*`, work, delayed).Run()
		other := onAnotherMachine(t, m.User).Mount(m.Vault)
		harness.WriteFile(t, other.Path("x"), "written elsewhere")
		m.User.Sh(`cp -a "$1/." "$2"`, delayed, work).Run()
		harness.Eventually(t, func() error {
			harness.WantFile(t, other.Path("x"), "written elsewhere")
			if status := other.User.Pgpfs("status", other.Dir).Try(); !strings.Contains(status.Stdout, "--take-over") {
				return fmt.Errorf("no word of the journal: %v", status)
			}
			return nil
		})
	})
}
