package vaultcmd

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

func newMemberAddCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add VAULT WHO",
		Short: "Add a member, or change a member's role or certificate",
		Long: `Make WHO, a fingerprint, mail address or certificate file, a member of VAULT, and
let them read the files that it holds. For someone who is a member already, this
takes in a newer certificate, which every member can do for their own. It is safe
while the vault is mounted, and running it again resumes it.

A new member is an admin unless --role says otherwise; see 'pgpfs member --help'.
A member keeps their role unless --role changes it. Taking away reading re-encrypts
every file, and taking away writing vouches for the files that they signed.

The first role other than admin makes the vault format 2, which releases of pgpfs
without roles refuse.`,
		Example: `  pgpfs member add ~/vault b.asc
  pgpfs member add ~/vault backup.asc --role drop`,
		Args: cli.Operands("VAULT", "WHO"),
	}
	vault := addVaultFlags(con, cmd)
	roleName := cmd.Flags().String("role", "", "give them the `ROLE` admin, writer, reader or drop")
	roles := []string{string(keys.RoleAdmin), string(keys.RoleWriter), string(keys.RoleReader), string(keys.RoleDrop)}
	_ = cmd.RegisterFlagCompletionFunc("role", cobra.FixedCompletions(roles, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		a := &addition{con: con, vault: args[0], who: args[1]}
		if cmd.Flags().Changed("role") {
			if a.role, err = keys.ParseRole(*roleName); err != nil {
				return exit.Usagef("%v", err)
			}
		}
		var dir string
		if a.access, dir, err = vault.unlock(cmd.Context(), args[0], writing); err != nil {
			return err
		}
		if a.before, err = a.access.Roster(); err != nil {
			return err
		}
		defer a.noteFormat() // the record may be stored even if the rest fails
		if errors.Is(vault.checkRole(a.access, writing), keys.ErrRole) {
			return a.renewOwn(cmd.Context())
		}
		// If no member's key is usable, the files would open read-only. In that
		// case the new member is added before they are opened.
		if _, err := a.before.Recipients(""); errors.Is(err, keys.ErrNoRecipients) && !a.before.Plain && len(a.before.Members) > 0 {
			member, err := a.withoutFiles(cmd.Context())
			if err != nil {
				return err
			}
			a.who = member.Fingerprint // WHO may be a pipe, which can be read only once
		}
		return vault.withFiles(a.access, dir, writing, func(v openVault) error { return a.withFiles(cmd, v) })
	}
	return cmd
}

// An addition is one run of member add.
type addition struct {
	con        *cli.Console
	vault, who string    // as the user named them
	role       keys.Role // empty without --role
	access     *keys.Access
	before     *keys.Roster
}

// withoutFiles changes only the log. It leaves undone a change that needs the files.
func (a *addition) withoutFiles(ctx context.Context) (keys.Member, error) {
	if a.role == "" {
		return a.access.AddMember(ctx, a.who)
	}
	plan, err := a.access.PlanRole(ctx, a.who, a.role)
	if err != nil {
		return keys.Member{}, err
	}
	if plan.Vouch || plan.Reencrypt {
		return plan.Member, nil
	}
	return plan.Member, plan.Commit(ctx)
}

// renewOwn serves a reader or drop member, who can only bring their own certificate.
func (a *addition) renewOwn(ctx context.Context) error {
	member, err := a.withoutFiles(ctx)
	if err == nil {
		a.con.Notef("The vault has your certificate %s.", member)
		a.con.Notef("If its encryption subkey is new, have an admin run: pgpfs rekey %s", quote.Shell(a.vault))
	}
	return err
}

func (a *addition) withFiles(cmd *cobra.Command, v openVault) error {
	var member keys.Member
	report, err := runJob(a.con, cmd, v, "Adding", resumes, func(ctx context.Context, p blockstore.Progress) (r blockstore.Report, err error) {
		if a.role == "" {
			member, r, err = v.AddMember(ctx, a.who, p)
		} else {
			member, r, err = v.SetRole(ctx, a.who, a.role, p)
		}
		return r, err
	})
	if err != nil {
		return reportFindings(a.con, report, err)
	}
	after, _ := a.access.Roster() // with an error it is the last good one
	was := member.Role
	if i := slices.IndexFunc(a.before.Members, sameMemberAs(member)); i >= 0 {
		was = a.before.Members[i].Role
	}
	done := fmt.Sprintf("Added %s", member)
	if was != member.Role {
		done = fmt.Sprintf("Changed the role of %s from %s to %s", member, was, member.Role)
	} else if after.Format > 1 {
		done += " with the role " + string(member.Role)
	}
	a.con.Notef("%s; rewrote %d of %s.", done, report.Changed, cli.Count(report.Files, "file"))
	if was == keys.RoleAdmin && member.Role != was && !member.Self {
		noteAddedBy(a.con, after, member, a.vault)
	}
	return reportFindings(a.con, report, nil)
}

func (a *addition) noteFormat() {
	if after, _ := a.access.Roster(); after.Format > a.before.Format {
		a.con.Notef("The vault is now in format %d, because it uses roles: older releases of pgpfs will refuse it, so every member needs this one or a later one.", after.Format)
	}
}
