package mountcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strings"
	"unicode"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mountpoint"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// initOptions holds --init and the flags that go with it.
type initOptions struct {
	enabled, noPassphrase, hideNames bool
	userID                           string
}

// initIfMissing makes the key and the vault, if they are missing. The passphrase
// that it returns does not ask again for one that was just typed.
func initIfMissing(ctx context.Context, con *cli.Console, vault string, setup initOptions, pass keys.Passphrase) (keys.Passphrase, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return pass, err
	}
	typed := &typedPassphrase{source: pass}
	if !mountpoint.IsVault(vault) {
		err = makeVault(ctx, con, home, vault, setup, typed)
	} else if setup.hideNames {
		if roster, _ := home.Members(vault, vaultkeys.NoteFirstUse(con, vault)); roster != nil && !roster.HideNames {
			err = exit.Errorf(exit.VaultExists, "%s is already a vault with visible names\nleave out --hide-names, or name a new vault", vault)
		}
	}
	return typed.replay(), err
}

// makeVault generates a key only when the lack of one is all that is wrong.
func makeVault(ctx context.Context, con *cli.Console, home *keys.Home, dir string, setup initOptions, typed *typedPassphrase) error {
	if err := mountpoint.CheckCreatable(dir); err != nil {
		return fmt.Errorf("cannot make the vault: %w", err)
	}
	create := func() error {
		return vaultkeys.Create(ctx, con, home, dir, keys.CreateOptions{HideNames: setup.hideNames, Passphrase: typed.replay()})
	}
	err := create()
	if errors.Is(err, keys.ErrAmbiguous) {
		return exit.Usagef("you have several keys; 'pgpfs key list' shows them\nfirst make the vault with one: pgpfs init %s --member WHO", quote.Shell(dir))
	}
	if !errors.Is(err, keys.ErrNoKey) {
		return err
	}
	if err := makeKey(con, home, setup, typed.record()); err != nil {
		return err
	}
	return create()
}

func makeKey(con *cli.Console, home *keys.Home, setup initOptions, pass keys.Passphrase) error {
	if pass.Get == nil && !setup.noPassphrase {
		return exit.Errorf(exit.NeedPassphrase, "the new key needs a passphrase, and there is no terminal to ask on\n"+
			"use --passphrase-file F, --passphrase-cmd CMD or --no-passphrase")
	}
	if setup.userID == "" {
		setup.userID = loginUserID()
	}
	key, err := home.Generate(keys.GenerateOptions{UserID: setup.userID, Passphrase: pass, NoPassphrase: setup.noPassphrase})
	if err != nil {
		return err
	}
	con.Notef("Made the key %s for %s.", key.Fingerprint, key.UserID)
	con.Notef("Without it your files are lost. Back it up: pgpfs key export --secret > FILE")
	return nil
}

// loginUserID names a key after the account and the machine, as ssh-keygen does.
func loginUserID() string {
	word := func(s, fallback string) string {
		s = strings.Trim(strings.Map(func(r rune) rune {
			if r > 'z' || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("._-", r) {
				return -1
			}
			return r
		}, s), ".")
		return cmp.Or(s, fallback)
	}
	login := os.Getenv("USER")
	if account, err := user.Current(); err == nil {
		login = account.Username
	}
	host, _ := os.Hostname()
	login = word(login, "user")
	return fmt.Sprintf("%s <%s@%s>", login, login, word(host, "localhost"))
}

// typedPassphrase remembers a passphrase that was typed for a new key, so that
// making the vault and mounting it do not ask for it again.
type typedPassphrase struct {
	source keys.Passphrase
	last   []byte
}

// record asks as the source does, and remembers the answer.
func (t *typedPassphrase) record() keys.Passphrase { return t.asking(false) }

// replay is record, but first tries the answer that it remembers.
func (t *typedPassphrase) replay() keys.Passphrase { return t.asking(t.last != nil) }

func (t *typedPassphrase) asking(replay bool) keys.Passphrase {
	if !t.source.Interactive {
		return t.source
	}
	return keys.Passphrase{Interactive: true, Get: func(prompt string, attempt int) (_ []byte, err error) {
		if !replay {
			t.last, err = t.source.Get(prompt, attempt)
		}
		replay = false
		return slices.Clone(t.last), err
	}}
}
