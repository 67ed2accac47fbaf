package keycmd

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
)

var keyProfiles = map[string]keys.Profile{"gnupg": keys.ProfileGnuPG, "rfc9580": keys.ProfileRFC9580, "pqc": keys.ProfilePQC}

func newKeyGenerateCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "generate 'Name <mail>'",
		Short: "Make a new key",
		Long: `Makes a key and prints its fingerprint. The user ID may be just a name.

Profiles:
  gnupg     version 4, Ed25519 and Curve25519; GnuPG, Sequoia and RNP read its files
  rfc9580   version 6, Ed25519 and X25519, with AES-GCM; GnuPG cannot read its files
  pqc       as rfc9580, with post-quantum ML-KEM-768 added to X25519`,
		Example: `  pgpfs key generate 'A <a@example.org>'
  pgpfs key generate backup --no-passphrase --expires 2y`,
		Args: cli.Operands("USER-ID"),
	}
	profileName := cmd.Flags().String("profile", "gnupg", "`PROFILE` of the key: gnupg, rfc9580 or pqc")
	when := expiresFlag(cmd, "never")
	noPassphrase := cmd.Flags().Bool("no-passphrase", false, "store the secret key unprotected")
	pass := con.AddPassphraseFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("no-passphrase", "passphrase-file", "passphrase-cmd")
	cmd.RunE = withKeyring(func(home *keys.Home, userID string) error {
		profile, ok := keyProfiles[strings.ToLower(*profileName)]
		if !ok {
			return exit.Usagef("unknown profile %q: use gnupg, rfc9580 or pqc", *profileName)
		}
		expires, err := parseExpiry(*when, time.Now())
		if err != nil {
			return err
		}
		key, err := home.Generate(keys.GenerateOptions{
			UserID: userID, Profile: profile, Expires: expires, Passphrase: pass.Source(), NoPassphrase: *noPassphrase,
		})
		if err != nil {
			return err
		}
		con.Printf("%s", key.Fingerprint)
		con.Notef("Made a key for %s. Nothing encrypted to it can be read without it, so keep a copy:", key.UserID)
		con.Notef("  pgpfs key export --secret %s > FILE", key.Fingerprint)
		if profile != keys.ProfileGnuPG {
			con.Warnf("GnuPG cannot read this key or the files encrypted to it; --profile gnupg makes one that it can")
		}
		return nil
	})
	return cmd
}

func newKeyPasswdCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "passwd [WHO]",
		Short: "Change, set or remove your key's passphrase",
		Long:  "Changes the passphrase in the keyring. Copies made earlier keep the old one.",
		Example: `  pgpfs key passwd
  pgpfs key passwd --passphrase-file old.txt --new-passphrase-file new.txt`,
		Args: cli.Operands("[WHO]"),
	}
	old, next := con.AddPassphraseFlags(cmd), con.AddSecretFlags(cmd, "new-passphrase", "the new passphrase")
	remove := cmd.Flags().Bool("no-passphrase", false, "store the secret key unprotected")
	cmd.MarkFlagsMutuallyExclusive("no-passphrase", "new-passphrase-file", "new-passphrase-cmd")
	cmd.RunE = withKeyring(func(home *keys.Home, who string) error {
		key, err := home.Own(who)
		if err != nil {
			return err
		}
		if old.FromStdin() && next.FromStdin() {
			return exit.Usagef("the old and the new passphrase cannot both come from stdin")
		}
		var source *keys.Passphrase
		done := "Removed"
		if !*remove {
			if source, done = new(next.Source()), "Set"; source.Get == nil {
				return exit.Errorf(exit.NeedPassphrase, "the new passphrase is needed\n"+
					"use a terminal, --new-passphrase-file F or --new-passphrase-cmd CMD, or else --no-passphrase")
			}
		}
		complete, err := home.Passwd(key.Fingerprint, old.Source(), source)
		if err != nil {
			return err
		}
		con.Notef("%s the passphrase of %s", done, keyName(key))
		if !complete {
			con.Warnf("some subkeys are unchanged; if they have another passphrase, run this again with that as the old one")
		}
		return nil
	})
	return cmd
}

func newKeyExtendCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "extend [WHO]",
		Short: "Set when your key expires",
		Long: `Sets the expiry date of your key and its subkeys, even if it has passed.
Without --expires none of them is made to expire sooner than it would.`,
		Example: `  pgpfs key extend
  pgpfs key extend --expires never`,
		Args: cli.Operands("[WHO]"),
	}
	when := expiresFlag(cmd, "2y")
	pass := con.AddPassphraseFlags(cmd)
	cmd.RunE = withKeyring(func(home *keys.Home, who string) error {
		expires, err := parseExpiry(*when, time.Now())
		if err != nil {
			return err
		}
		key, err := home.Own(who)
		if err != nil {
			return err
		}
		onlyLater := !cmd.Flags().Changed("expires")
		if onlyLater && !key.Revoked && (key.Expires.IsZero() || key.Expires.After(expires)) {
			con.Notef("Nothing to extend: %s expires: %s. Use --expires to set a date.", keyName(key), formatExpiry(key.Expires))
			return nil
		}
		if key, err = home.Extend(key.Fingerprint, expires, onlyLater, pass.Source()); err != nil {
			return err
		}
		con.Notef("%s now expires: %s", keyName(key), formatExpiry(key.Expires))
		con.Notef("Tell each of your vaults with: pgpfs member add VAULT %s", key.Fingerprint)
		return nil
	})
	return cmd
}

var revocationReasons = map[string]keys.Reason{
	"retired": keys.ReasonRetired, "superseded": keys.ReasonSuperseded, "compromised": keys.ReasonCompromised,
}

func newKeyRevokeCommand(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke [WHO]",
		Short: "Revoke your key for good",
		Long: `Marks your key as no longer to be used. This cannot be undone, so first add
your next key to each vault. The secret stays in the keyring and still decrypts.

A key that is retired or superseded keeps its earlier signatures. Those of a
compromised key no longer count.`,
		Example: `  pgpfs key revoke --reason superseded a@example.org`,
		Args:    cli.Operands("[WHO]"),
	}
	reasonName := cmd.Flags().String("reason", "retired", "the `REASON`: retired, superseded or compromised")
	yes := cmd.Flags().Bool("yes", false, "do not ask on the terminal first")
	pass := con.AddPassphraseFlags(cmd)
	cmd.RunE = withKeyring(func(home *keys.Home, who string) error {
		reason, ok := revocationReasons[strings.ToLower(*reasonName)]
		if !ok {
			return exit.Usagef("unknown reason %q: use retired, superseded or compromised", *reasonName)
		}
		key, err := home.Own(who)
		if err != nil {
			return err
		}
		if !*yes && con.HasTerminal() {
			answer, err := con.AskLine("Revoke " + keyName(key) + " for good? [y/N]")
			if err != nil {
				return err
			}
			if !strings.EqualFold(answer, "y") && !strings.EqualFold(answer, "yes") {
				return exit.Errorf(exit.Failure, "not revoked")
			}
		}
		if key, err = home.Revoke(key.Fingerprint, reason, pass.Source()); err != nil {
			return err
		}
		con.Notef("Revoked %s. Others learn of it only from its certificate:", keyName(key))
		con.Notef("  pgpfs key export %s > FILE", key.Fingerprint)
		con.Notef("In each vault, another member, or you with your next key, should now run: pgpfs member remove VAULT %s", key.Fingerprint)
		return nil
	})
	return cmd
}

func expiresFlag(cmd *cobra.Command, preset string) *string {
	return cmd.Flags().String("expires", preset, "`WHEN` the key expires: a date (2035-12-31), a span (90d, 6w, 18m, 2y) or never")
}

var expirySpan = regexp.MustCompile(`^([0-9]{1,5}) ?([dwmy])$`)

// parseExpiry returns the zero time for never. A date lasts to its end, in UTC.
func parseExpiry(when string, now time.Time) (time.Time, error) {
	text := strings.ToLower(strings.TrimSpace(when))
	if text == "never" || text == "0" { // gpg's way to say never
		return time.Time{}, nil
	}
	expires, err := time.Parse(time.DateOnly, text)
	expires = expires.Add(24*time.Hour - time.Second)
	if span := expirySpan.FindStringSubmatch(text); span != nil {
		n, _ := strconv.Atoi(span[1])
		unit := map[string]struct{ months, days int }{"d": {0, 1}, "w": {0, 7}, "m": {1, 0}, "y": {12, 0}}[span[2]]
		expires = now.AddDate(0, n*unit.months, n*unit.days)
	} else if err != nil {
		return time.Time{}, exit.Usagef("--expires %q is not a date like 2035-12-31, a span like 90d, 6w, 18m or 2y, or never", when)
	}
	if !expires.After(now) {
		return time.Time{}, exit.Usagef("--expires %s is not in the future", when)
	}
	return expires, nil
}

func formatExpiry(expires time.Time) string {
	if expires.IsZero() {
		return "never"
	}
	return expires.UTC().Format(time.DateOnly)
}
