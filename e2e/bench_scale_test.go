//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

// atScales runs body on a new vault for each size.
func atScales(b *testing.B, unit string, sizes []int, body func(b *testing.B, n int, vault string, c *contender)) {
	for _, n := range sizes {
		b.Run(fmt.Sprint(n, "-", unit), func(b *testing.B) {
			for b.Loop() {
				c, vault := pgpfsContender(harness.NewUser(b, "A"), visibleNames)
				body(b, n, vault, c)
				b.ReportMetric(c.peakMiB, "daemon-MiB")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func createFiles(b *testing.B, n int) func(*contender) {
	return func(c *contender) {
		content := harness.Bytes(1, kiB)
		for i := range n {
			harness.Must(b, os.WriteFile(filepath.Join(c.dir, strconv.Itoa(i)), content, 0o644))
		}
	}
}

func BenchmarkScaleLargeFile(b *testing.B) {
	atScales(b, "GiB", []int{1, 10}, func(b *testing.B, n int, _ string, c *contender) {
		b.ReportMetric(c.time(b, true, inShell(`dd if=/dev/zero of=large bs=1M count="$1"K conv=fsync`, fmt.Sprint(n))), "write-s")
		b.ReportMetric(c.time(b, false, inShell("dd if=large of=/dev/null bs=1M")), "read-s")
		b.ReportMetric(c.time(b, false, readPages(b, int64(n)<<29)), "first-byte-s")
	})
}

func BenchmarkScaleOneDirectory(b *testing.B) {
	atScales(b, "files", []int{10_000, 100_000}, func(b *testing.B, n int, _ string, c *contender) {
		b.ReportMetric(c.time(b, true, createFiles(b, n)), "create-s")
		b.ReportMetric(c.time(b, false, inShell("ls -l >/dev/null")), "list-s")
		b.ReportMetric(c.time(b, false, inShell("find . -type f -exec cat {} + >/dev/null")), "read-s")
		b.ReportMetric(c.time(b, true, inShell("find . -type f -delete")), "remove-s")
	})
}

func BenchmarkScaleMemberChange(b *testing.B) {
	atScales(b, "files", []int{10_000, 100_000}, func(b *testing.B, n int, vault string, c *contender) {
		c.time(b, true, createFiles(b, n))
		for _, change := range [][2]string{{"add", harness.NewUser(b, "B").WithKey().Cert()}, {"remove", "b@example.org"}} {
			command := c.user.Pgpfs("member", change[0], vault, change[1]).Within(time.Hour)
			start := time.Now()
			command.Run()
			b.ReportMetric(time.Since(start).Seconds(), change[0]+"-s")
			usage, _ := command.Exec().ProcessState.SysUsage().(*syscall.Rusage)
			b.ReportMetric(float64(usage.Maxrss)/kiB, change[0]+"-MiB")
		}
	})
}

func BenchmarkScaleMembers(b *testing.B) {
	atScales(b, "members", []int{1, 5, 50}, func(b *testing.B, n int, vault string, c *contender) {
		for i := range n - 1 {
			c.user.Pgpfs("member", "add", vault, harness.NewUser(b, fmt.Sprint("M", i)).WithKey().Cert()).Run()
		}
		b.ReportMetric(c.time(b, true, createFiles(b, 2000)), "create-s")
		b.ReportMetric(c.time(b, false, inShell("cat * >/dev/null")), "read-s")
	})
}

func BenchmarkScaleOpenFiles(b *testing.B) {
	atScales(b, "files", []int{100, 1000}, func(b *testing.B, n int, _ string, c *contender) {
		inTurns := func(flag int, step func(*os.File, []byte) (int, error)) func(*contender) {
			return func(c *contender) {
				files, chunk := make([]*os.File, n), harness.Bytes(1, 128*kiB)
				for i := range files {
					var err error
					files[i], err = os.OpenFile(filepath.Join(c.dir, strconv.Itoa(i)), flag, 0o644)
					harness.Must(b, err)
				}
				for i := range 12 * n {
					_, err := step(files[i%n], chunk)
					harness.Must(b, err)
				}
				for _, f := range files {
					harness.Must(b, f.Close())
				}
			}
		}
		b.ReportMetric(c.time(b, true, inTurns(os.O_CREATE|os.O_WRONLY, (*os.File).Write)), "write-s")
		b.ReportMetric(c.time(b, false, inTurns(os.O_RDONLY, (*os.File).Read)), "read-s")
	})
}

// BenchmarkScaleDatabase times commits alone, without the rewrite at the last close.
func BenchmarkScaleDatabase(b *testing.B) {
	atScales(b, "MB", []int{32, 320}, func(b *testing.B, n int, _ string, c *contender) {
		const now, count = "select (julianday('now') - 2440587.5) * 86400;", 1000
		c.time(b, true, newDatabase(n))
		c.time(b, true, func(c *contender) {
			var before, after float64
			script := "insert into t values(1);" + now + strings.Repeat("insert into t values(1);", count) + now
			_, err := fmt.Sscan(c.user.Command("sqlite3", "db", script).In(c.dir).Run().Stdout, &before, &after)
			harness.Must(b, err)
			b.ReportMetric((after-before)*1000/count, "ms/commit")
		})
	})
}

// BenchmarkBesideASlowCommit saves small files while a large one is rewritten.
func BenchmarkBesideASlowCommit(b *testing.B) {
	atScales(b, "GiB", []int{1}, func(b *testing.B, n int, _ string, c *contender) {
		c.time(b, true, inShell(`dd if=/dev/zero of=large bs=1M count="$1"K`, fmt.Sprint(n)))
		c.time(b, true, func(c *contender) {
			var slowest time.Duration
			begun := time.Now()
			for edit := c.user.Sh("echo edit >>large").In(c.dir).Start(); !edit.Exited(); {
				start := time.Now()
				harness.WriteFile(b, filepath.Join(c.dir, "small"), "content")
				_, err := os.ReadDir(c.dir)
				harness.Must(b, err)
				slowest = max(slowest, time.Since(start))
			}
			b.ReportMetric(time.Since(begun).Seconds(), "large-save-s")
			b.ReportMetric(slowest.Seconds(), "slowest-small-save-s")
		})
	})
}
