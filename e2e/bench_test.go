//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

// docs/performance.md says how to run these. Vaults are made under TMPDIR.

// A contender is an encrypted filesystem that can be mounted again and again.
type contender struct {
	name    string
	user    *harness.User
	dir     string
	serve   func() *harness.Command
	daemon  *harness.Process
	peakMiB float64
}

func pgpfsContender(a *harness.User, v variant) (c *contender, vault string) {
	vault = a.WithKey(v.keyFlags...).NewVault(v.initFlags...)
	c = &contender{name: "pgpfs", user: a, dir: a.NewDir("mnt")}
	c.serve = func() *harness.Command { return a.Pgpfs("mount", "--foreground", vault, c.dir) }
	return c, vault
}

func gocryptfsContender(a *harness.User) *contender {
	vault, password := a.NewDir("cipher"), a.NewFile("password", "benchmark\n")
	a.Command("gocryptfs", "-q", "-init", "-scryptn", "10", "-passfile", password, vault).Run()
	c := &contender{name: "gocryptfs", user: a, dir: a.NewDir("mnt")}
	c.serve = func() *harness.Command {
		return a.Command("gocryptfs", "-q", "-fg", "-passfile", password, vault, c.dir)
	}
	return c
}

var highWaterMark = regexp.MustCompile(`VmHWM:\s*(\d+)`)

// time runs work on a fresh mount. With stores set, the time includes the
// unmount, so that work which was put off is counted.
func (c *contender) time(b *testing.B, stores bool, work func(c *contender)) float64 {
	c.daemon = c.serve().Within(time.Hour).Start()
	defer harness.Detach(c.dir)
	harness.Eventually(b, func() error {
		if !harness.Mounted(c.dir) {
			return fmt.Errorf("%s has not mounted: %s", c.name, c.daemon.Stderr())
		}
		return nil
	})
	start := time.Now()
	work(c)
	took := time.Since(start)
	status := harness.ReadFile(b, fmt.Sprintf("/proc/%d/status", c.daemon.PID()))
	peak, err := strconv.Atoi(string(highWaterMark.FindSubmatch(status)[1]))
	harness.Must(b, err)
	c.peakMiB = max(c.peakMiB, float64(peak)/kiB)
	harness.Detach(c.dir)
	if result := c.daemon.Wait(); result.Code != 0 {
		b.Fatal(result)
	}
	if stores {
		took = time.Since(start)
	}
	return took.Seconds()
}

func inShell(script string, args ...string) func(*contender) {
	return func(c *contender) { c.user.Sh(script, args...).In(c.dir).Within(time.Hour).Run() }
}

func readPages(b *testing.B, offsets ...int64) func(*contender) {
	return func(c *contender) {
		f, err := os.Open(filepath.Join(c.dir, "large"))
		harness.Must(b, err)
		defer f.Close()
		page := make([]byte, 4*kiB)
		for _, off := range offsets {
			_, err := f.ReadAt(page, off)
			harness.Must(b, err)
		}
	}
}

type workload struct {
	name          string
	prepare, work func(*contender)
	stores        bool
}

func workloads(b *testing.B) []workload {
	size, inputs := int64(harness.Setting(b, "PGPFS_BENCH_MIB", 1024))*miB, harness.NewUser(b, "Inputs")
	large, tree := inputs.Path("large"), inputs.Path("tree.tar")
	root := strings.TrimSpace(inputs.Command("go", "env", "GOROOT").Run().Stdout)
	inputs.Sh(`head -c "$1" /dev/urandom >large; tar -chf tree.tar --hard-dereference -C "$2" src`, fmt.Sprint(size), root).Within(time.Hour).Run()
	scattered, random := make([]int64, 5000), rand.New(rand.NewPCG(1, 1))
	for i := range scattered {
		scattered[i] = random.Int64N(size/(4*kiB)) * 4 * kiB
	}
	haveLarge, haveTree := inShell(`[ -e large ] || cp "$1" large`, large), inShell(`[ -e src ] || tar -xf "$1"`, tree)
	return []workload{
		{"write", inShell("rm -f large"), inShell(`dd if="$1" of=large bs=1M conv=fsync`, large), true},
		{"read", haveLarge, inShell("dd if=large of=/dev/null bs=1M"), false},
		{"first-byte", haveLarge, readPages(b, size/2), false},
		{"random-read", haveLarge, readPages(b, scattered...), false},
		{"edit", haveLarge, inShell("dd if=/dev/zero of=large bs=4k seek=99 count=1 conv=notrunc,fsync"), true},
		{"untar", inShell("rm -rf src large"), inShell(`tar -xf "$1"`, tree), true},
		{"list", haveTree, inShell("ls -lR src >/dev/null"), false},
		{"read-tree", haveTree, inShell("find src -type f -exec cat {} + >/dev/null"), false},
		{"remove", haveTree, inShell("rm -r src"), true},
		{"append", inShell("rm -f log"), inShell(`bash -c 'for i in {1..1000}; do echo "line $i" >>log; done'`), true},
		{"sqlite", newDatabase(32), commits(200), true},
	}
}

func newDatabase(megabytes int) func(*contender) {
	return inShell(`rm -f db; sqlite3 db "create table t(x); insert into t values(randomblob($1 * 1000000))"`, fmt.Sprint(megabytes))
}

func commits(n int) func(*contender) {
	return inShell(`sqlite3 db "$1"`, strings.Repeat("insert into t values(1);", n))
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

// BenchmarkAgainstGocryptfs alternates between the two, and reports medians.
func BenchmarkAgainstGocryptfs(b *testing.B) {
	all := workloads(b)
	for _, v := range allVariants {
		b.Run(v.name, func(b *testing.B) { race(b, harness.NewUser, v, all) })
	}
	// This process may be root, and could then not open that user's files.
	inShells := slices.DeleteFunc(all, func(w workload) bool { return w.name == "first-byte" || w.name == "random-read" })
	b.Run("user", func(b *testing.B) { race(b, harness.NewNormalUser, visibleNames, inShells) })
}

func race(b *testing.B, newUser func(testing.TB, string) *harness.User, v variant, all []workload) {
	ours, _ := pgpfsContender(newUser(b, "A"), v)
	both := []*contender{ours, gocryptfsContender(newUser(b, "A"))}
	for _, w := range all {
		b.Run(w.name, func(b *testing.B) {
			var seconds [2][]float64
			for b.Loop() {
				for i, c := range both {
					c.time(b, false, w.prepare)
					c.peakMiB = 0
					seconds[i] = append(seconds[i], c.time(b, w.stores, w.work))
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(seconds[0]), "pgpfs-s")
			b.ReportMetric(median(seconds[1]), "gocryptfs-s")
			b.ReportMetric(median(seconds[0])/median(seconds[1]), "ratio")
			b.ReportMetric(ours.peakMiB, "pgpfs-MiB")
		})
	}
}
