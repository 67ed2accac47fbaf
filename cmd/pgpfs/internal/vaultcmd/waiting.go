package vaultcmd

import (
	"context"
	"log/slog"
	"strings"

	"pgpfs/cmd/pgpfs/internal/cli"
)

// waitNotices is the log of a command's vault. It shows only what the vault is
// waiting for, because every failure also comes back as an error or in a report.
type waitNotices struct{ con *cli.Console }

func (waitNotices) Enabled(context.Context, slog.Level) bool { return true }
func (n waitNotices) WithAttrs([]slog.Attr) slog.Handler     { return n }
func (n waitNotices) WithGroup(string) slog.Handler          { return n }

func (n waitNotices) Handle(_ context.Context, r slog.Record) error {
	if strings.Contains(r.Message, "waiting for the vault's lock") {
		for attr := range r.Attrs {
			if attr.Key == "reason" {
				n.con.Warnf("%s: %s", r.Message, attr.Value)
			}
		}
	}
	return nil
}
