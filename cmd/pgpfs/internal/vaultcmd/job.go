package vaultcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
)

// The hints that follow an interruption.
const (
	resumes    = "no file is damaged; run the same command again to resume"
	startsOver = "no file is damaged; run the same command again to start over"
	copiesRest = "the files copied so far are whole; running the same command again copies the rest, and lists those as already there"
)

// runJob runs a job over many files. It shows progress on a terminal, and stops
// cleanly on Ctrl-C, saying what to do next.
func runJob(con *cli.Console, cmd *cobra.Command, v openVault, doing, again string, job func(context.Context, blockstore.Progress) (blockstore.Report, error)) (blockstore.Report, error) {
	ctx, stop := cli.Interruptible(cmd)
	defer stop()
	defer context.AfterFunc(ctx, v.FailWhenLocked)()
	var progress blockstore.Progress
	if cli.IsTerminal(con.Stderr()) {
		m := &progressBar{con: con, doing: doing}
		defer m.clear()
		progress = m.show
	}
	report, err := job(ctx, progress)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("%w\n%s", exit.ErrInterrupted, again)
	}
	return report, err
}

// progressBar draws a progress bar with the rate and the time left. The bar library
// draws nothing useful, and may stop drawing, until it knows the total.
type progressBar struct {
	con   *cli.Console
	doing string
	bar   *progressbar.ProgressBar
	last  blockstore.Tally
	drawn time.Time
}

func (m *progressBar) show(t blockstore.Tally) {
	if t.TotalBytes <= 0 || time.Since(m.drawn) < 100*time.Millisecond {
		return
	}
	// A job with several passes starts its tally again for each.
	if m.bar == nil || t.Bytes < m.last.Bytes || m.bar.IsFinished() {
		m.clear()
		m.bar = progressbar.NewOptions64(t.TotalBytes,
			progressbar.OptionSetWriter(m.con.Stderr()),
			progressbar.OptionShowBytes(true),
			progressbar.OptionUseIECUnits(true),
			progressbar.OptionSetPredictTime(true),
			progressbar.OptionSetWidth(16),
			progressbar.OptionClearOnFinish(),
		)
	} else if t.TotalBytes != m.last.TotalBytes {
		m.bar.ChangeMax64(t.TotalBytes)
	}
	m.last, m.drawn = t, time.Now()
	m.bar.Describe(fmt.Sprintf("%s %d/%d", m.doing, t.Files, t.TotalFiles))
	_ = m.bar.Set64(min(t.Bytes, t.TotalBytes)) // a bar that cannot be drawn is no reason to stop
}

func (m *progressBar) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}

// reportFindings lists a report's findings on stderr. It returns err, or else an
// error if problems remain.
func reportFindings(con *cli.Console, report blockstore.Report, err error) error {
	describeFindings(report, con.Notef)
	if err != nil {
		return err
	}
	return remainingProblems(report)
}

func describeFindings(report blockstore.Report, printf func(string, ...any)) {
	describe := func(label string, p blockstore.Problem) {
		if p.Repaired {
			label = "repaired"
		}
		if p.Path != "" {
			label += ": " + p.Path
		}
		printf("%s: %s", label, p.Detail)
		if p.Fix != "" && !p.Repaired {
			printf("  fix: %s", p.Fix)
		}
	}
	for _, p := range report.Notes {
		describe("note", p)
	}
	for _, p := range report.Problems {
		describe("problem", p)
	}
}

func remainingProblems(report blockstore.Report) error {
	remaining := 0
	for _, p := range report.Problems {
		if !p.Repaired {
			remaining++
		}
	}
	if remaining == 0 {
		return nil
	}
	return exit.Errorf(exit.Problems, "found %s", cli.Count(remaining, "problem"))
}
