package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
)

func init() { register(newTrustCommand) }

func newTrustCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "trust VAULT",
		GroupID: groupKeys,
		Short:   "Accept a vault's member list as it is now",
		Long: `Forget what this machine remembers of the members of VAULT, and trust the list
that is there now. Use it when a vault was replaced or restored on purpose.
Check the fingerprints that it prints: what you save next is encrypted to them.
If the change was not on purpose, use 'pgpfs fsck VAULT --repair' instead.`,
		Example:           "  pgpfs trust ~/vault",
		Args:              operands("VAULT"),
		ValidArgsFunction: completeDirectories,
		RunE: func(_ *cobra.Command, args []string) error {
			roster, err := readRoster(args[0], (*keys.Home).Trust)
			if err != nil {
				return err
			}
			a.notef("%s is now trusted to have these members:", args[0])
			a.noteMembers(roster)
			return nil
		},
	}
}

func readRoster(arg string, read func(*keys.Home, string) (*keys.Roster, error)) (*keys.Roster, error) {
	dir, err := mounts.Absolute(arg)
	if err != nil {
		return nil, err
	}
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	roster, err := read(home, dir)
	return roster, explainMount(dir, err)
}

// memberJSON is a member as listings show it.
type memberJSON struct {
	Fingerprint string     `json:"fingerprint"`
	UserID      string     `json:"user_id"`
	Expires     *time.Time `json:"expires"`
	Revoked     bool       `json:"revoked"`
	Self        bool       `json:"self"`
}

func membersOf(r *keys.Roster) []memberJSON {
	list := make([]memberJSON, len(r.Members))
	for i, m := range r.Members {
		list[i] = memberJSON{Fingerprint: m.Fingerprint, UserID: m.UserID, Revoked: m.Revoked, Self: m.Self}
		if !m.Expires.IsZero() {
			list[i].Expires = new(m.Expires.UTC())
		}
	}
	return list
}

func (m memberJSON) remarks() string {
	var remarks []string
	if m.Self {
		remarks = append(remarks, "you")
	}
	switch {
	case m.Revoked:
		remarks = append(remarks, "revoked")
	case m.Expires == nil:
	case m.Expires.Before(time.Now()):
		remarks = append(remarks, "expired "+m.Expires.Format(time.DateOnly))
	default:
		remarks = append(remarks, "expires "+m.Expires.Format(time.DateOnly))
	}
	return strings.Join(remarks, ", ")
}

func memberRows(indent string, members []memberJSON) [][]string {
	rows := make([][]string, len(members))
	for i, m := range members {
		rows[i] = []string{indent + m.Fingerprint, m.UserID, m.remarks()}
	}
	return rows
}

func (a *app) noteMembers(r *keys.Roster) {
	_ = writeTable(a.stderr, memberRows("  ", membersOf(r))) // like any message, it may go unread
}

func (a *app) noteFirstUse(dir string) func(*keys.Roster) {
	return func(r *keys.Roster) {
		a.notef("First use of %s on this machine. From now on it is trusted to have these members:", dir)
		a.noteMembers(r)
	}
}

func (a *app) warnOfExpiry(r *keys.Roster) {
	for _, warning := range r.Warnings(time.Now()) {
		a.warnf("%s", warning)
	}
}

// explainMount helps the user who gave a mount point in place of its vault.
func explainMount(dir string, err error) error {
	if table, _ := mounts.Read(); errors.Is(err, keys.ErrNotVault) {
		resolved, _ := mounts.Resolve(dir) // failing that, err says enough
		if m, _, ok := table.Holding(resolved); ok {
			return failf(exitNotVault, "%s is not a vault but a mount\nname its vault: %s", dir, shellQuote(m.Source))
		}
	}
	return err
}
