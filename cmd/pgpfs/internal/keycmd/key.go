// Package keycmd implements pgpfs key and its subcommands.
//
// Each subcommand opens the user's keys.Home, calls the matching method and
// reports the result. Those that import, export or list keys are in key.go, and
// those that make or change a key are in edit.go. None of them opens a vault.
package keycmd

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
)

// Key returns the command pgpfs key.
func Key(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "key",
		Short:   "Manage your keys and other people's certificates",
		GroupID: cli.GroupKeys,
		Long: `The keyring holds standard OpenPGP keys: your own, with their secrets, and the
certificates of people that you share with.

WHO is a fingerprint, a mail address, a whole name or a certificate file. If you
have one key of your own, you can leave it out.`,
		Example: `  pgpfs key generate 'A <a@example.org>'
  pgpfs key export > me.asc`,
	}
	cmd.AddCommand(newKeyGenerateCommand(con), newKeyImportCommand(con), newKeyExportCommand(con), newKeyListCommand(con),
		newKeyPasswdCommand(con), newKeyExtendCommand(con), newKeyRevokeCommand(con))
	return cmd
}

// withKeyring adapts a command that takes at most one operand to cobra.
func withKeyring(run func(home *keys.Home, operand string) error) func(*cobra.Command, []string) error {
	return func(_ *cobra.Command, args []string) error {
		home, err := keys.OpenHome()
		if err != nil {
			return err
		}
		if len(args) == 0 {
			return run(home, "")
		}
		return run(home, args[0])
	}
}

func keyName(k keys.Key) string {
	if k.UserID == "" {
		return k.Fingerprint
	}
	return fmt.Sprintf("%s (%s)", k.UserID, k.Fingerprint)
}

func newKeyImportCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE|-",
		Short: "Add keys, certificates or revocations to the keyring",
		Long: `Adds everything in FILE, binary or armored. A key that is already there is
merged with the new copy, and never loses a secret or a revocation.

No passphrase is needed. If you give one, protected keys must open with it and
unprotected ones are stored under it, even if the keyring had them already.`,
		Example: `  pgpfs key import b.asc
  gpg --export-secret-keys a@example.org | pgpfs key import -`,
		Args: cli.Operands("FILE"),
	}
	pass := con.AddPassphraseFlags(cmd)
	cmd.RunE = withKeyring(func(home *keys.Home, path string) error {
		in, name := con.Stdin(), "stdin"
		if path != "-" {
			f, err := os.Open(path)
			if err != nil {
				return err
			}
			defer f.Close()
			in, name = f, path
		} else if pass.FromStdin() {
			return exit.Usagef("the key and its passphrase cannot both come from stdin")
		}
		results, err := home.Import(in, pass.SourceIfGiven())
		for _, result := range results {
			reportImport(con, result)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
	return cmd
}

func reportImport(con *cli.Console, result keys.Imported) {
	verb, noun := "Unchanged:", "certificate"
	if result.New {
		verb = "Imported"
	} else if result.Changed {
		verb = "Updated"
	}
	if result.Secret {
		noun = "secret key"
	}
	con.Notef("%s %s %s", verb, noun, keyName(result.Key))
	if result.KeptSecret {
		con.Notef("  The keyring had that secret already, and keeps its own passphrase for it.")
	}
	if state := keyState(result.Key, time.Now()); state != keyValid {
		con.Warnf("that key is %s", state)
	}
	for _, warning := range result.Warnings {
		con.Warnf("%s", warning)
	}
	if result.Changed && result.Secret && !result.Protected {
		con.Warnf("that key, or a subkey of it, has no passphrase; set one with: pgpfs key passwd %s", result.Fingerprint)
	}
}

func newKeyExportCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export [WHO]",
		Short: "Print a certificate, or with --secret a backup of your key",
		Long: `Prints an armored certificate, for others to add to their vaults.

With --secret it prints your key under the passphrase that it has. None is
needed; if you give one, the key must open with it.`,
		Example: `  pgpfs key export > me.asc
  (umask 077; pgpfs key export --secret > backup.asc)`,
		Args: cli.Operands("[WHO]"),
	}
	secret := cmd.Flags().Bool("secret", false, "include the secret keys")
	pass := con.AddPassphraseFlags(cmd)
	cmd.RunE = withKeyring(func(home *keys.Home, who string) (err error) {
		var armored []byte
		if *secret {
			armored, err = home.ExportSecret(who, pass.SourceIfGiven())
		} else {
			armored, err = home.Export(cmd.Context(), who)
		}
		if err == nil {
			_, err = con.Stdout().Write(armored)
		}
		return err
	})
	return cmd
}

// The states of a key in a listing.
const (
	keyValid   = "valid"
	keyExpired = "expired"
	keyRevoked = "revoked"
)

func keyState(k keys.Key, now time.Time) string {
	switch {
	case k.Revoked:
		return keyRevoked
	case !k.Expires.IsZero() && !now.Before(k.Expires):
		return keyExpired
	}
	return keyValid
}

type keyJSON struct {
	Fingerprint string     `json:"fingerprint"`
	UserID      string     `json:"user_id"`
	UserIDs     []string   `json:"user_ids"`
	Algorithm   string     `json:"algorithm"`
	Created     time.Time  `json:"created"`
	Expires     *time.Time `json:"expires"`
	State       string     `json:"state"`
	Secret      bool       `json:"secret"`
	Protected   bool       `json:"protected"`
	SEIPDv2     bool       `json:"seipd_v2"`
	Warnings    []string   `json:"warnings,omitempty"`
}

func newKeyListCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the keyring",
		Example: `  pgpfs key list
  pgpfs key list --json`,
		Args: cli.Operands(),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withKeyring(func(home *keys.Home, _ string) error {
		list, err := home.List()
		switch {
		case err != nil:
			return err
		case *asJSON:
			return con.PrintJSON(keysAsJSON(list))
		case len(list) == 0:
			con.Notef("The keyring is empty. Make a key with: pgpfs key generate 'Name <mail>'")
			return nil
		}
		for _, k := range list {
			for _, warning := range k.Warnings {
				con.Warnf("%s", warning)
			}
		}
		return con.PrintTable(keysAsTable(list))
	})
	return cmd
}

func keysAsJSON(list []keys.Key) []keyJSON {
	rows := make([]keyJSON, len(list))
	for i, k := range list {
		rows[i] = keyJSON{
			Fingerprint: k.Fingerprint, UserID: k.UserID, UserIDs: cli.OrEmpty(k.UserIDs), Algorithm: k.Algorithm,
			Created: k.Created.UTC(), State: keyState(k, time.Now()), Secret: k.Secret, Protected: k.Protected, SEIPDv2: k.SEIPDv2,
			Warnings: k.Warnings,
		}
		if !k.Expires.IsZero() {
			rows[i].Expires = new(k.Expires.UTC())
		}
	}
	return rows
}

func keysAsTable(list []keys.Key) [][]string {
	rows := [][]string{{"FINGERPRINT", "SECRET", "STATE", "EXPIRES", "ALGORITHM", "USER ID"}}
	for _, k := range list {
		secret := "no"
		if k.Protected {
			secret = "protected"
		} else if k.Secret {
			secret = "unprotected"
		}
		rows = append(rows, []string{k.Fingerprint, secret, keyState(k, time.Now()), formatExpiry(k.Expires), k.Algorithm, k.UserID})
		for _, other := range k.UserIDs[min(1, len(k.UserIDs)):] {
			rows = append(rows, []string{"", "", "", "", "", other})
		}
	}
	return rows
}
