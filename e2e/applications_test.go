//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// makeTree makes "$HOME/tree" with one of each thing that a copy must keep.
const makeTree = `(
	mkdir -p "$HOME/tree"; cd "$HOME/tree"
	mkdir -p src/deep empty locked
	for i in $(seq 20); do seq "$i" 2000 > "src/$i.txt"; done
	seq 300000 > large
	: > nothing
	echo 'echo ran' > run; chmod 755 run
	echo fixed > locked/fixed; chmod 444 locked/fixed
	ln -s src/1.txt link; ln -s nowhere dangling; ln run src/deep/run
	setfattr -n user.tag -v value src/2.txt src/deep
	find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +
	chmod 555 locked
)
`

// compareTrees checks that ./copy equals "$HOME/tree".
const compareTrees = `
	describe() (
		cd "$1"
		find . -type d -printf '%p %m %U %T@\n' -o -printf '%p %y %m %U %n %s %T@ %l\n' | sort
		getfattr -d src/2.txt src/deep
	)
	describe "$HOME/tree" > "$TMPDIR/want"; describe copy | diff "$TMPDIR/want" -
	diff -r --no-dereference "$HOME/tree" copy
`

const fioJobs = `fio --minimal --verify=crc32c --verify_fatal=1 --verify_state_save=0 --size=4m --randseed=1 $only \
	--name=sequential --rw=write --bs=128k \
	--name=random --rw=randwrite --bsrange=512-64k --fsync=16 \
	--name=mapped --rw=randwrite --bs=4k --ioengine=mmap --size=2m
`

// An application runs once in a new mount. Its check runs then and again after
// a remount. Both are shell scripts that start in the mount.
type application struct {
	name       string
	needs      []string
	run, check string
}

var applications = []application{
	{
		name: "git", needs: []string{"git", "setfattr"},
		run: makeTree + `
			git -C "$HOME/tree" init -q; git -C "$HOME/tree" add .; git -C "$HOME/tree" commit -qm first
			git clone -q "$HOME/tree" clone; cd clone
			git checkout -qb topic; echo more >> large; git mv src lib; git commit -qam second
			git checkout -q -; git merge -q topic; git gc -q --prune=now
			git clone -q . ../linked`,
		check: `for repository in clone linked; do
				git -C $repository fsck --full --strict
				test -z "$(git -C $repository status --porcelain)"
				test "$(git -C $repository log --format=%s | xargs)" = "second first"
				test "$(readlink $repository/link)" = src/1.txt
			done`,
	},
	sqliteApplication("delete"),
	sqliteApplication("wal"),
	{
		name: "rsync", needs: []string{"rsync", "setfattr"},
		run: makeTree + `
			rsync -aHX "$HOME/tree/" copy
			echo more >> "$HOME/tree/large"; rsync -aHX --inplace --no-whole-file "$HOME/tree/" copy`,
		check: `rsync -aiHX "$HOME/tree/" copy | diff /dev/null -` + compareTrees,
	},
	{
		name: "tar", needs: []string{"tar", "setfattr"},
		run:   makeTree + `tar --xattrs --format=posix -C "$HOME/tree" -cf tree.tar .; mkdir copy; tar --xattrs -C copy -xpf tree.tar`,
		check: `tar -C copy -df tree.tar; tar -cf "$TMPDIR/again.tar" copy` + compareTrees,
	},
	{
		name: "cp", needs: []string{"setfattr"},
		run:   makeTree + `cp -a "$HOME/tree" first; cp -a first copy`,
		check: compareTrees,
	},
	{
		name: "vim", needs: []string{"vim"},
		run: `for how in yes no; do
				echo old > $how; chmod 640 $how
				vim -es -u NONE -i NONE -c "set nocompatible swapfile updatecount=1 writebackup backupcopy=$how" \
					-c "edit $how" -c s/old/new/ -c write -c 'call append(1, "more")' -c wq
			done`,
		check: `test "$(ls -A | xargs)" = "no yes"
			test "$(cat yes no | xargs)" = "new more new more"
			test "$(stat -c %a yes no | xargs)" = "640 640"`,
	},
	{
		name: "go", needs: []string{"go"},
		run: `go telemetry off
			export GOCACHE="$PWD/cache" GOTMPDIR="$PWD" GOTOOLCHAIN=local GOPROXY=off CGO_ENABLED=0
			mkdir hello; cd hello
			echo 'module hello' > go.mod
			echo 'package main; func main() { println("built") }' > main.go
			go build -gcflags='all=-N -l' -buildvcs=false`,
		check: `test "$(hello/hello 2>&1)" = built`,
	},
	{
		name: "fio", needs: []string{"fio"},
		run:   "only=\n" + fioJobs,
		check: "only=--verify_only\n" + fioJobs,
	},
}

func sqliteApplication(journalMode string) application {
	return application{
		name: "sqlite-" + journalMode, needs: []string{"sqlite3"},
		run: `sqlite3 -bail db "pragma journal_mode=` + journalMode + `; create table t(n, data);
				insert into t select value, randomblob(1000) from generate_series(1, 2000)"
			for writer in 1 2; do
				seq 10 | sed 's/.*/update t set n = n + 1, data = randomblob(1000) where rowid = &;/' |
					sqlite3 -bail -cmd '.timeout 120000' db &
			done; wait
			sqlite3 -bail db 'begin; delete from t; rollback; delete from t where rowid > 1500; vacuum'`,
		check: `test "$(sqlite3 db 'pragma integrity_check; select count(*), sum(n) from t' | xargs)" = 'ok 1500|1125770'`,
	}
}

func TestApplications(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		try := func(t *testing.T, a *harness.User, v variant) {
			harness.Need(t, app.needs...)
			m := a.WithKey(v.keyFlags...).Mount(a.NewVault(v.initFlags...))
			// With -x a failure shows the line that it came from.
			sh := func(script string) { a.Sh(`cd "$1"; set -x`+"\n"+script, m.Dir).Run() }
			sh(app.run)
			acrossRemount(m, func() { sh(app.check) })
			wantSound(t, m)
		}
		t.Run(app.name+"-root", func(t *testing.T) {
			t.Parallel()
			harness.NeedRoot(t, "runs the application as root")
			try(t, harness.NewUser(t, "A"), visibleNames)
		})
		t.Run(app.name+"-user-hidden", func(t *testing.T) {
			t.Parallel()
			try(t, harness.NewNormalUser(t, "A"), hiddenNames)
		})
	}
}

func TestSQLiteCommitSurvivesACrash(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		for _, mode := range []string{"delete", "wal"} {
			for _, rows := range []int{10, 3000} {
				db := m.Path(fmt.Sprint(mode, rows))
				commands, input, err := os.Pipe()
				harness.Must(t, err)
				command := m.User.Command("sqlite3", "-bail", db)
				command.Exec().Stdin = commands
				sqlite := command.Start()
				write(t, input, fmt.Sprintf(`pragma journal_mode=%s; pragma synchronous=full; create table t(data);
					insert into t select randomblob(1000) from generate_series(1, %d);
					insert into t values ('one'); insert into t values ('two');
					begin; delete from t; select 'ready';`+"\n", mode, rows))
				harness.Eventually(t, func() error {
					if !strings.Contains(sqlite.Stdout(), "ready") {
						return fmt.Errorf("sqlite has not committed: %s", sqlite.Stderr())
					}
					return nil
				})
				m.Kill()
				sqlite.Kill()
				harness.Must(t, errors.Join(commands.Close(), input.Close()))
				m.Start()
				got := m.User.Command("sqlite3", db, "pragma integrity_check; select count(*) from t").Run().Stdout
				wantEqual(t, db, got, fmt.Sprintf("ok\n%d\n", rows+2))
			}
		}
	})
}
