package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/keys"
)

func init() { register(newMemberCommand, newRekeyCommand, newAdoptCommand) }

func newMemberCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "member",
		GroupID: groupKeys,
		Short:   "List, add and remove the members of a vault",
		Long: `Members can read and write every file of a vault, and add and remove members.

Joining takes three steps: the newcomer sends the output of 'pgpfs key export',
a member adds it, and the newcomer mounts the vault.`,
		Example: `  pgpfs member add ~/vault b.asc
  pgpfs member list ~/vault`,
	}
	cmd.AddCommand(newMemberListCommand(a), newMemberAddCommand(a), newMemberRemoveCommand(a))
	return cmd
}

func newMemberListCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "list VAULT",
		Short:             "List the members",
		Long:              "List the members of VAULT. No passphrase is needed.",
		Example:           "  pgpfs member list ~/vault --json",
		Args:              operands("VAULT"),
		ValidArgsFunction: completeDirectories,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		roster, err := readRoster(args[0], func(home *keys.Home, dir string) (*keys.Roster, error) { return home.Members(dir, nil) })
		if err != nil {
			return err
		}
		a.warnOfExpiry(roster)
		if *asJSON {
			return a.printJSON(membersOf(roster))
		}
		return a.printTable(memberRows("", membersOf(roster)))
	}
	return cmd
}

func newMemberAddCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add VAULT WHO",
		Short: "Add a member, or update a member's certificate",
		Long: `Make WHO, a fingerprint, mail address or certificate file, a member of VAULT, and
let them read the files that it holds. For someone who is a member already, this
takes in a newer certificate. It is safe while the vault is mounted, and running
it again resumes it.`,
		Example: "  pgpfs member add ~/vault b.asc",
		Args:    operands("VAULT", "WHO"),
	}
	vault := a.vaultFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		who := args[1]
		// With every key revoked the files would open read-only, so the new key joins first.
		vault.prepare = func(access *keys.Access) error {
			roster, err := access.Roster()
			if err != nil || roster.Plain || len(roster.Members) == 0 {
				return err
			}
			if _, err := roster.Recipients(""); !errors.Is(err, keys.ErrNoRecipients) {
				return nil
			}
			member, err := access.AddMember(cmd.Context(), who)
			who = member.Fingerprint // a pipe can be read only once
			return err
		}
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			return a.changeMembers(cmd, "Adding", "Added", who, v.AddMember)
		})
	}
	return cmd
}

func newMemberRemoveCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove VAULT WHO",
		Short: "Remove a member and re-encrypt every file",
		Long: `Remove WHO from VAULT and re-encrypt every file under new session keys. The files
that WHO wrote are signed anew by you, and still name their author. Copies that
WHO already has cannot be taken back. It is safe while the vault is mounted, and
running it again resumes it.`,
		Example: "  pgpfs member remove ~/vault b@example.org",
		Args:    operands("VAULT", "WHO"),
	}
	vault := a.vaultFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			return a.changeMembers(cmd, "Removing", "Removed", args[1], v.RemoveMember)
		})
	}
	return cmd
}

type memberChange func(context.Context, string, blockstore.Progress) (keys.Member, blockstore.Report, error)

func (a *app) changeMembers(cmd *cobra.Command, doing, done, who string, change memberChange) error {
	var member keys.Member
	report, err := a.work(cmd, doing, resumes, func(ctx context.Context, p blockstore.Progress) (r blockstore.Report, err error) {
		member, r, err = change(ctx, who, p)
		return r, err
	})
	if err == nil {
		a.notef("%s %s; rewrote %d of %s.", done, member, report.Changed, count(report.Files, "file"))
	}
	return a.conclude(report, err)
}

func newRekeyCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rekey VAULT",
		GroupID: groupKeys,
		Short:   "Bring every file in line with today's members",
		Long: `Rewrite the files of VAULT that are not encrypted to exactly today's members and
their newest subkeys, such as those written offline while the members changed.
Files that cannot be read are left alone and listed. It is safe while the vault
is mounted.`,
		Example: `  pgpfs rekey ~/vault
  pgpfs rekey ~/vault --all`,
		Args:              operands("VAULT"),
		ValidArgsFunction: completeDirectories,
	}
	var o blockstore.RekeyOptions
	vault := a.vaultFlags(cmd)
	cmd.Flags().BoolVar(&o.All, "all", false, "re-encrypt every file under a new session key")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			again := resumes
			if o.All {
				again = startsOver
			}
			report, err := a.work(cmd, "Rekeying", again, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Rekey(ctx, o, p)
			})
			if err == nil {
				a.notef("Rewrote %d of %s.", report.Changed, count(report.Files, "file"))
			}
			return a.conclude(report, err)
		})
	}
	return cmd
}

func newAdoptCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "adopt VAULT PATH...",
		GroupID: groupKeys,
		Short:   "Vouch for files that no member signed",
		Long: `Sign each PATH as a file of VAULT and encrypt it to all members. A directory
stands for everything in it. Anyone who can write to the vault's folder can put
an unsigned file there, so look first: pgpfs cat --allow-unsigned VAULT PATH.

` + pathHelp,
		Example: `  pgpfs adopt ~/vault letters/offer.pdf
  pgpfs adopt ~/vault ~/vault/letters/*.gpg`,
		Args: operands("VAULT", "PATH..."),
	}
	vault := a.vaultFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			report, err := a.work(cmd, "Adopting", resumes, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				var paths []string
				for _, arg := range args[1:] {
					paths = append(paths, v.locate(ctx, arg))
				}
				return v.Adopt(ctx, paths, p)
			})
			if err == nil {
				a.notef("Adopted %d of %s.", report.Changed, count(report.Files, "file"))
			}
			return a.conclude(report, err)
		})
	}
	return cmd
}
