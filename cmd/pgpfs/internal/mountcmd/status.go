package mountcmd

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mountpoint"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// plaintextSearchLimit bounds the search for plaintext in a vault.
const plaintextSearchLimit = 5 * time.Second

// vaultStatus is the output of status for one vault.
type vaultStatus struct {
	Vault         string                 `json:"vault"`
	ID            string                 `json:"id"`
	HideNames     bool                   `json:"hide_names"`
	AllowUnsigned bool                   `json:"allow_unsigned"`
	Members       []vaultkeys.MemberJSON `json:"members"`
	Warnings      []string               `json:"warnings"`
	Conflicts     []string               `json:"conflicts"`
	Mounts        []mountStatus          `json:"mounts"`
}

// mountStatus is the part of the output that comes from the daemon of a mount.
type mountStatus struct {
	Dir      string            `json:"dir"`
	State    string            `json:"state"`
	ReadOnly bool              `json:"read_only"`
	PID      int               `json:"pid,omitzero"`
	Since    time.Time         `json:"since,omitzero"`
	Log      string            `json:"log,omitzero"`
	Unsaved  []string          `json:"unsaved"`
	Refusals []control.Refusal `json:"refusals"`
}

// The states of a mount.
const (
	stateServing     = "serving"
	stateStale       = "stale"
	stateUnreachable = "unreachable"
)

// Status returns the command pgpfs status.
func Status(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status [VAULT|DIR]",
		GroupID: cli.GroupMount,
		Short:   "Show mounts, members, conflicts and refused files",
		Long: `Show a vault's members and when their keys expire, its conflict copies and its
mounts. For each mount, list the files with unsaved changes and those that were
refused lately, with the reason: a program sees only "Input/output error".

With no argument, show every vault that you have mounted. No passphrase is needed.`,
		Example: `  pgpfs status
  pgpfs status ~/private --json`,
		Args:              cli.Operands("[VAULT|DIR]"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		home, err := keys.OpenHome()
		if err != nil {
			return err
		}
		table, err := mounts.Read()
		if err != nil {
			return err
		}
		vaults, err := vaultsToShow(table, args)
		if err != nil {
			return err
		}
		statuses := []vaultStatus{}
		var tampered error
		for _, vault := range vaults {
			status, err := statusOf(home, table, vault)
			if errors.Is(err, keys.ErrTampered) {
				tampered = exit.Errorf(exit.Tampered, "the member list of %s cannot be trusted", vault)
			} else if err != nil && len(status.Mounts) == 0 {
				return err
			}
			statuses = append(statuses, status)
		}
		if *asJSON {
			return errors.Join(con.PrintJSON(map[string][]vaultStatus{"vaults": statuses}), tampered)
		}
		if len(statuses) == 0 {
			con.Printf("No vault is mounted.")
		}
		for i, status := range statuses {
			if i > 0 {
				con.Printf("")
			}
			if err := con.PrintTable(status.rows()); err != nil {
				return err
			}
		}
		return tampered
	}
	return cmd
}

func vaultsToShow(table mounts.Table, args []string) ([]string, error) {
	if len(args) == 1 {
		path, err := mounts.Resolve(args[0])
		// A vault may itself be kept in a mount.
		if m, rel, ok := table.Containing(path); ok && (rel == "." || !mountpoint.IsVault(path)) {
			return []string{m.Source}, nil
		}
		if err == nil {
			path, err = mounts.Absolute(args[0])
		}
		return []string{path}, err
	}
	var vaults []string
	for _, m := range table {
		if m.Pgpfs && m.Owner == os.Geteuid() && !slices.Contains(vaults, m.Source) {
			vaults = append(vaults, m.Source)
		}
	}
	return vaults, nil
}

// statusOf returns the status of a vault. If the member list cannot be read, it
// returns that error together with the rest of the status.
func statusOf(home *keys.Home, table mounts.Table, named string) (vaultStatus, error) {
	vault, err := mounts.Resolve(named)
	if err != nil {
		return vaultStatus{}, err
	}
	s := vaultStatus{Vault: vault, Members: []vaultkeys.MemberJSON{}, Warnings: []string{}, Mounts: []mountStatus{}}
	roster, err := home.Members(named, nil)
	if err != nil {
		s.Warnings = append(s.Warnings, strings.ReplaceAll(err.Error(), "\n", "; "))
	} else {
		s.ID, s.HideNames, s.AllowUnsigned = hex.EncodeToString(roster.VaultID[:]), roster.HideNames, roster.AllowUnsigned
		s.Members = vaultkeys.MembersOf(roster)
		s.Warnings = append(s.Warnings, roster.Warnings(time.Now())...)
		ctx, cancel := context.WithTimeout(context.Background(), plaintextSearchLimit)
		defer cancel()
		if warning, _ := blockstore.PlaintextWarning(ctx, vault); warning != "" { // fsck searches to the end
			s.Warnings = append(s.Warnings, warning)
		}
	}
	for _, m := range table {
		if m.Pgpfs && m.Source == vault {
			s.addMount(m)
		}
	}
	if err == nil && !slices.ContainsFunc(s.Mounts, func(m mountStatus) bool { return m.State == stateServing }) {
		s.Conflicts = storedConflicts(vault)
	}
	slices.Sort(s.Conflicts)
	s.Conflicts = cli.OrEmpty(slices.Compact(s.Conflicts))
	return s, err
}

func (s *vaultStatus) addMount(m mounts.Mount) {
	status := mountStatus{Dir: m.Dir, State: stateServing, ReadOnly: m.ReadOnly}
	pid, reply, err := askStatus(m)
	switch {
	case errors.Is(err, control.ErrNoDaemon) && m.Stale():
		status.State = stateStale
		s.Warnings = append(s.Warnings, fmt.Sprintf("the daemon of %s has died; run: pgpfs unmount %s", m.Dir, quote.Shell(m.Dir)))
	case err != nil:
		status.State = stateUnreachable
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: %v", m.Dir, err))
	default:
		status.PID, status.Since, status.Log = pid, reply.Since, reply.Log
		status.ReadOnly = status.ReadOnly || reply.ReadOnly != ""
	}
	status.Unsaved, status.Refusals = cli.OrEmpty(reply.Unsaved), cli.OrEmpty(reply.Refusals)
	s.Conflicts = append(s.Conflicts, reply.Conflicts...)
	s.Warnings = append(s.Warnings, reply.Warnings...)
	s.Mounts = append(s.Mounts, status)
}

func askStatus(m mounts.Mount) (pid int, reply control.Reply, err error) {
	client, err := control.Dial(m)
	if err != nil {
		return 0, reply, err
	}
	defer client.Close()
	if err = client.Send(control.Status); err == nil {
		reply, err = client.Receive()
	}
	return client.PID, reply, err
}

// storedConflicts finds conflict copies by their stored names, which takes no key.
func storedConflicts(vault string) []string {
	var found []string
	// What cannot be listed is for fsck to report.
	_ = fs.WalkDir(os.DirFS(vault), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".pgpfs", ".git", ".stversions"}, entry.Name()) {
			return fs.SkipDir
		}
		if err == nil && blockstore.IsConflictName(entry.Name()) {
			found = append(found, path)
		}
		return nil
	})
	return found
}

func (s vaultStatus) rows() [][]string {
	rows := [][]string{{"vault:", s.Vault}}
	add := func(label string, values ...string) {
		for _, value := range values {
			rows = append(rows, []string{label + ":", value})
		}
	}
	if s.ID != "" {
		add("names", map[bool]string{false: "visible", true: "hidden"}[s.HideNames])
	}
	if s.AllowUnsigned {
		add("unsigned", "allowed")
	}
	for _, row := range vaultkeys.MemberRows("", s.Members) {
		add("member", strings.TrimSpace(strings.Join(row, "  ")))
	}
	add("warning", s.Warnings...)
	add("conflict", s.Conflicts...)
	if len(s.Mounts) == 0 {
		add("mount", "none")
	}
	for _, m := range s.Mounts {
		state := m.State
		if m.State == stateServing {
			state += fmt.Sprintf(" since %s, process %d", m.Since.Local().Format(time.DateTime), m.PID)
		}
		if m.ReadOnly {
			state += ", read-only"
		}
		add("mount", fmt.Sprintf("%s (%s)", m.Dir, state))
		if m.Log != "" {
			add("  log", m.Log)
		}
		add("  unsaved", m.Unsaved...)
		for _, r := range m.Refusals {
			add("  refused", fmt.Sprintf("%s %s: %s", r.Time.Local().Format(time.DateTime), r.Path, r.Reason))
		}
	}
	return rows
}
