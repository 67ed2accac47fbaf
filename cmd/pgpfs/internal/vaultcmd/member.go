package vaultcmd

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
)

// Member returns the command pgpfs member.
func Member(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "member",
		GroupID: cli.GroupKeys,
		Short:   "List, add and remove the members of a vault",
		Long: `Members can read and write every file of a vault, and add and remove members.

Joining takes three steps: the newcomer sends the output of 'pgpfs key export',
a member adds it, and the newcomer mounts the vault.`,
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
		Long:              "List the members of VAULT. No passphrase is needed.",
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

func newMemberAddCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add VAULT WHO",
		Short: "Add a member, or update a member's certificate",
		Long: `Make WHO, a fingerprint, mail address or certificate file, a member of VAULT, and
let them read the files that it holds. For someone who is a member already, this
takes in a newer certificate. It is safe while the vault is mounted, and running
it again resumes it.`,
		Example: "  pgpfs member add ~/vault b.asc",
		Args:    cli.Operands("VAULT", "WHO"),
	}
	vault := addVaultFlags(con, cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		who := args[1]
		// If no member's key is usable, the files would open read-only. In that
		// case the new member is added before they are opened.
		vault.prepare = func(access *keys.Access) error {
			roster, err := access.Roster()
			if err != nil || roster.Plain || len(roster.Members) == 0 {
				return err
			}
			if _, err := roster.Recipients(""); !errors.Is(err, keys.ErrNoRecipients) {
				return nil
			}
			member, err := access.AddMember(cmd.Context(), who)
			who = member.Fingerprint // WHO may be a pipe, which can be read only once
			return err
		}
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			return changeMembers(con, cmd, v, "Adding", "Added", who, v.AddMember)
		})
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
mounted, and running it again resumes it.`,
		Example: "  pgpfs member remove ~/vault b@example.org",
		Args:    cli.Operands("VAULT", "WHO"),
	}
	vault := addVaultFlags(con, cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			return changeMembers(con, cmd, v, "Removing", "Removed", args[1], v.RemoveMember)
		})
	}
	return cmd
}

type memberChange func(context.Context, string, blockstore.Progress) (keys.Member, blockstore.Report, error)

func changeMembers(con *cli.Console, cmd *cobra.Command, v openVault, doing, done, who string, change memberChange) error {
	var member keys.Member
	report, err := runJob(con, cmd, v, doing, resumes, func(ctx context.Context, p blockstore.Progress) (r blockstore.Report, err error) {
		member, r, err = change(ctx, who, p)
		return r, err
	})
	if err == nil {
		con.Notef("%s %s; rewrote %d of %s.", done, member, report.Changed, cli.Count(report.Files, "file"))
	}
	return reportFindings(con, report, err)
}
