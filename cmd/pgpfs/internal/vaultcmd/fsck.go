package vaultcmd

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// membershipKind is the kind of a finding about the membership log.
const membershipKind = "membership"

// Fsck returns the command pgpfs fsck.
func Fsck(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "fsck VAULT",
		GroupID: cli.GroupOffline,
		Short:   "Check every file and the member list",
		Long: `Check the integrity, signature and recipients of every file of VAULT, its
membership log, its names, and what interrupted work left behind. Each problem
is listed with the command that mends it. Without --repair nothing is changed.

--repair puts back membership records from this machine's copy, and finishes
interrupted work. It never deletes data, and refuses if the files belong to
another vault than the one that this machine has seen at that path.`,
		Example: `  pgpfs fsck ~/vault
  pgpfs fsck ~/vault --repair`,
		Args:              cli.Operands("VAULT"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	var o blockstore.CheckOptions
	vault := addReaderFlags(con, cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.Flags().BoolVar(&o.Repair, "repair", false, "mend what can be mended without losing data")
	cmd.Flags().BoolVar(&o.TakeOver, "take-over", false, "with --repair: also finish the work of other machines, which must not have the vault mounted")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if o.TakeOver && !o.Repair {
			return exit.Usagef("--take-over needs --repair")
		}
		dir, err := mounts.Absolute(args[0])
		if err != nil {
			return err
		}
		report, err := check(con, cmd, vault, dir, o)
		if errors.Is(err, keys.ErrTampered) {
			report.Problems = append(report.Problems, logProblem(dir, err, o.Repair))
			err = exit.Errorf(exit.Tampered, "no file can be checked until the member list is mended")
		} else if err != nil {
			return reportFindings(con, report, err)
		}
		if *asJSON {
			if err := con.PrintJSON(reportOf(dir, report)); err != nil {
				return err
			}
		} else {
			describeFindings(report, con.Printf)
		}
		if err == nil {
			con.Notef("Checked %s.", cli.Count(report.Files, "file"))
			err = remainingProblems(report)
		}
		return err
	}
	return cmd
}

func check(con *cli.Console, cmd *cobra.Command, vault *vaultFlags, dir string, o blockstore.CheckOptions) (report blockstore.Report, err error) {
	var restored []blockstore.Problem
	if o.Repair {
		if restored, err = repairLog(cmd.Context(), dir, vault.passphrase()); err != nil {
			return report, err
		}
	}
	access, _, err := vault.unlock(cmd.Context(), dir, accessMode(o.Repair))
	if err != nil {
		return blockstore.Report{Problems: restored}, err
	}
	if errors.Is(vault.checkRole(access, reading), keys.ErrRole) {
		return checkMembers(cmd.Context(), access, restored), nil
	}
	if errors.Is(vault.checkRole(access, writing), keys.ErrRole) { // a reader repairs only the log
		o.Repair, o.TakeOver = false, false
	}
	err = vault.withFiles(access, dir, accessMode(o.Repair), func(v openVault) (err error) {
		report, err = runJob(con, cmd, v, "Checking", startsOver, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
			return v.Check(ctx, o, p)
		})
		return err
	})
	report.Problems = append(restored, report.Problems...)
	return report, err
}

// checkMembers is all that fsck can do for a member who may not read.
func checkMembers(ctx context.Context, access *keys.Access, restored []blockstore.Problem) blockstore.Report {
	report := blockstore.Report{Problems: restored}
	for _, f := range access.Check(ctx) {
		p := blockstore.Problem{Kind: membershipKind, Detail: f.Detail, Fix: f.Fix}
		if f.Damage {
			report.Problems = append(report.Problems, p)
		} else {
			report.Notes = append(report.Notes, p)
		}
	}
	report.Notes = append(report.Notes, blockstore.Problem{Kind: membershipKind, Detail: "the files were not checked, because your role does not let you read them"})
	return report
}

func repairLog(ctx context.Context, dir string, p keys.Passphrase) ([]blockstore.Problem, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	n, err := home.RepairLog(ctx, dir, p)
	if errors.Is(err, keys.ErrNotVault) {
		return nil, nil // opening the vault reports this, unless it is a plain folder
	}
	if n == 0 {
		return nil, err
	}
	detail := "put back or set aside " + cli.Count(n, "file") + " of the membership log"
	return []blockstore.Problem{{Path: ".pgpfs", Kind: membershipKind, Detail: detail, Repaired: true}}, err
}

func logProblem(dir string, err error, repairTried bool) blockstore.Problem {
	p := blockstore.Problem{Path: ".pgpfs", Kind: membershipKind, Detail: strings.ReplaceAll(err.Error(), "\n", "; ")}
	if !repairTried {
		p.Fix = "pgpfs fsck " + quote.Shell(dir) + " --repair"
	}
	return p
}

// reportJSON is the output of fsck.
type reportJSON struct {
	Vault    string        `json:"vault"`
	OK       bool          `json:"ok"`
	Files    int64         `json:"files"`
	Problems []problemJSON `json:"problems"`
	Notes    []problemJSON `json:"notes"`
}

type problemJSON struct {
	Path     string `json:"path"`
	Kind     string `json:"kind"`
	Detail   string `json:"detail"`
	Fix      string `json:"fix"`
	Repaired bool   `json:"repaired"`
}

func reportOf(dir string, r blockstore.Report) reportJSON {
	convert := func(problems []blockstore.Problem) []problemJSON {
		list := make([]problemJSON, len(problems))
		for i, p := range problems {
			list[i] = problemJSON(p)
		}
		return list
	}
	return reportJSON{dir, remainingProblems(r) == nil, r.Files, convert(r.Problems), convert(r.Notes)}
}
