package main

import (
	"context"
	"fmt"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"pgpfs/blockstore"
)

// What running a command again does after an interruption.
const (
	resumes    = "no file is damaged; run the same command again to resume"
	startsOver = "no file is damaged; run the same command again to start over"
	copiesRest = "the files copied so far are whole; running the same command again copies the rest, and lists those as already there"
)

// work runs a job over many files. It shows progress on a terminal, and stops
// cleanly on Ctrl-C, saying what to do next.
func (a *app) work(cmd *cobra.Command, doing, again string, job func(context.Context, blockstore.Progress) (blockstore.Report, error)) (blockstore.Report, error) {
	ctx, stop := interruptible(cmd)
	defer stop()
	var progress blockstore.Progress
	if isTerminal(a.stderr) {
		m := &meter{app: a, doing: doing}
		defer m.clear()
		progress = m.show
	}
	report, err := job(ctx, progress)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("%w\n%s", errInterrupted, again)
	}
	return report, err
}

// meter draws a progress bar with the rate and the time left. The bar library
// draws nothing useful, and may stop drawing, until it knows the total.
type meter struct {
	app   *app
	doing string
	bar   *progressbar.ProgressBar
	last  blockstore.Tally
	drawn time.Time
}

func (m *meter) show(t blockstore.Tally) {
	if t.TotalBytes <= 0 || time.Since(m.drawn) < 100*time.Millisecond {
		return
	}
	// A job with several passes starts its tally again for each.
	if m.bar == nil || t.Bytes < m.last.Bytes || m.bar.IsFinished() {
		m.clear()
		m.bar = progressbar.NewOptions64(t.TotalBytes,
			progressbar.OptionSetWriter(m.app.stderr),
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

func (m *meter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}

// conclude lists a report's findings on stderr. It returns err, or else an
// error if problems remain.
func (a *app) conclude(report blockstore.Report, err error) error {
	describeFindings(report, a.notef)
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
	return failf(exitProblems, "found %s", count(remaining, "problem"))
}
