package vaultcmd

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// Member returns the command pgpfs member.
func Member(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "member",
		GroupID: cli.GroupKeys,
		Short:   "List, add and remove the members of a vault",
		Long: `Every member of a vault has a role:

  admin   reads, writes and changes the members; this is the default
  writer  reads and writes
  reader  only reads
  drop    adds files with 'pgpfs import', and can read none, not even their own

Joining takes three steps: the newcomer sends the output of 'pgpfs key export',
an admin adds it, and the newcomer mounts the vault.`,
		Example: `  pgpfs member add ~/vault b.asc
  pgpfs member list ~/vault`,
	}
	cmd.AddCommand(newMemberListCommand(con), newMemberAddCommand(con), newMemberRemoveCommand(con))
	return cmd
}

func newMemberListCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "list VAULT",
		Short:             "List the members",
		Long:              "List the members of VAULT and their roles. No passphrase is needed.",
		Example:           "  pgpfs member list ~/vault --json",
		Args:              cli.Operands("VAULT"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		roster, err := readRoster(args[0], func(home *keys.Home, dir string) (*keys.Roster, error) { return home.Members(dir, nil) })
		if err != nil {
			return err
		}
		vaultkeys.WarnOfExpiry(con, roster)
		if *asJSON {
			return con.PrintJSON(vaultkeys.MembersOf(roster))
		}
		return con.PrintTable(vaultkeys.MemberRows("", vaultkeys.MembersOf(roster)))
	}
	return cmd
}

func newMemberRemoveCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove VAULT WHO",
		Short: "Remove a member and re-encrypt every file",
		Long: `Remove WHO from VAULT and re-encrypt every file under new session keys. The files
that WHO wrote are signed anew with your key for this vault, and still name their
author. Files that cannot be rewritten are listed, and do not stop the removal.
Copies that WHO already has cannot be taken back. It is safe while the vault is
mounted, and running it again resumes it.

Members whom WHO had added stay, and are named. Only an admin can remove a member.`,
		Example: "  pgpfs member remove ~/vault b@example.org",
		Args:    cli.Operands("VAULT", "WHO"),
	}
	vault := addVaultFlags(con, cmd)
	vault.despiteDamage = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			var member keys.Member
			report, err := runJob(con, cmd, v, "Removing", resumes, func(ctx context.Context, p blockstore.Progress) (r blockstore.Report, err error) {
				member, r, err = v.RemoveMember(ctx, args[1], p)
				return r, err
			})
			if err == nil {
				con.Notef("Removed %s; rewrote %d of %s.", member, report.Changed, cli.Count(report.Files, "file"))
			}
			// The removal may be on record even if the rest failed.
			if after, _ := v.access.Roster(); slices.ContainsFunc(after.Former, sameMemberAs(member)) {
				noteAddedBy(con, after, member, args[0])
			}
			return reportFindings(con, report, err)
		})
	}
	return cmd
}

func sameMemberAs(m keys.Member) func(keys.Member) bool {
	return func(other keys.Member) bool { return other.Fingerprint == m.Fingerprint }
}

// noteAddedBy names the members who owe their place to somebody who has lost
// their own. Any of them may be that person's second key.
func noteAddedBy(con *cli.Console, roster *keys.Roster, m keys.Member, vault string) {
	added := roster.AddedBy(m)
	if len(added) == 0 {
		return
	}
	con.Notef("These members were added or promoted by %s, directly or through others, and they stay:", m)
	for _, other := range added {
		con.Notef("  %s, %s; to remove them, run: pgpfs member remove %s %s", other, other.Role, quote.Shell(vault), other.Fingerprint)
	}
}
