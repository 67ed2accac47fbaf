package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"pgpfs/keys"
)

// setupOptions is what --init needs.
type setupOptions struct {
	enabled, noPassphrase, hideNames bool
	userID                           string
}

// setUp makes the key and the vault, if they are missing. The passphrase that it
// returns does not ask again for one that was just typed.
func (a *app) setUp(ctx context.Context, o mountOptions, setup setupOptions, pass keys.Passphrase) (keys.Passphrase, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return pass, err
	}
	typed := &typedPassphrase{source: pass}
	if !isVault(o.vault) {
		err = a.makeVault(ctx, home, o.vault, setup, typed)
	} else if setup.hideNames {
		if roster, _ := home.Members(o.vault, a.noteFirstUse(o.vault)); roster != nil && !roster.HideNames {
			err = failf(exitVaultExists, "%s is already a vault with visible names\nleave out --hide-names, or name a new vault", o.vault)
		}
	}
	return typed.replay(), err
}

// makeMountPoint also returns a function that removes the directories it made.
func makeMountPoint(dir string) (undo func(), err error) {
	var missing []string
	for d := dir; ; d = filepath.Dir(d) {
		if _, err := os.Lstat(d); !errors.Is(err, os.ErrNotExist) {
			break
		}
		missing = append(missing, d)
	}
	return func() {
		for _, d := range missing {
			_ = syscall.Rmdir(d) // whatever has come into use stays
		}
	}, os.MkdirAll(dir, 0o700)
}

// makeVault generates a key only when the lack of one is all that is wrong.
func (a *app) makeVault(ctx context.Context, home *keys.Home, dir string, setup setupOptions, typed *typedPassphrase) error {
	if err := checkCreatable(dir); err != nil {
		return fmt.Errorf("cannot make the vault: %w", err)
	}
	create := func() error {
		return a.createVault(ctx, home, dir, keys.CreateOptions{HideNames: setup.hideNames, Passphrase: typed.replay()})
	}
	err := create()
	if errors.Is(err, keys.ErrAmbiguous) {
		return usagef("you have several keys; 'pgpfs key list' shows them\nfirst make the vault with one: pgpfs init %s --member WHO", shellQuote(dir))
	}
	if !errors.Is(err, keys.ErrNoKey) {
		return err
	}
	if err := a.makeKey(home, setup, typed.record()); err != nil {
		return err
	}
	return create()
}

func (a *app) makeKey(home *keys.Home, setup setupOptions, pass keys.Passphrase) error {
	if pass.Get == nil && !setup.noPassphrase {
		return failf(exitNeedPassphrase, "the new key needs a passphrase, and there is no terminal to ask on\n"+
			"use --passphrase-file F, --passphrase-cmd CMD or --no-passphrase")
	}
	if setup.userID == "" {
		setup.userID = loginUserID()
	}
	key, err := home.Generate(keys.GenerateOptions{UserID: setup.userID, Passphrase: pass, NoPassphrase: setup.noPassphrase})
	if err != nil {
		return err
	}
	a.notef("Made the key %s for %s.", key.Fingerprint, key.UserID)
	a.notef("Without it your files are lost. Back it up: pgpfs key export --secret > FILE")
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

// typedPassphrase carries a typed passphrase from one step to the next.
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
