package openpgp

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

func TestReencryptKeepsTheSignature(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, author *storedUser) {
		for _, size := range []int{0, 5000, 2*storedMiB + 1} {
			content := storedContent(size)
			old := author.open(t, author.store(t, content, Label{Attrs: []byte("attributes")}, 0))
			for _, reader := range []*storedUser{storedV4(), storedV6()} { // either version of encrypted data
				env, err := Seal([]Recipient{reader.recipient()})
				storedMust(t, err)
				var message bytes.Buffer
				storedMust(t, old.Reencrypt(&message, env, 1))
				r, err := storedOpen(message.Bytes(), Options{Keyring: storedTrust{reader, author}})
				storedMust(t, err)
				storedReads(t, r, content)
				storedMust(t, errors.Join(r.Check(t.Context()), r.Close()))
				if bytes.Equal(r.stored.key, old.stored.key) || !bytes.Equal(r.stored.trailer.raw, old.stored.trailer.raw) {
					t.Error("it has the old session key, or a new signature")
				}
				if reader == author {
					author.oracleReads(t, message.Bytes(), content)
				}
			}
		}
	})
}

func TestReencryptRefusesWhatIsNotAuthentic(t *testing.T) {
	u := storedV4()
	message := u.store(t, storedContent(2*storedMiB), Label{}, 0)
	unknown, err := storedOpen(message, Options{Keyring: storedTrust{u, storedV6()}, AllowUnsigned: true})
	storedMust(t, err)
	defer unknown.Close()
	damaged := bytes.Clone(message)
	damaged[len(damaged)*3/4]++
	for r, want := range map[*Reader]error{unknown: ErrUnsigned, u.open(t, damaged): ErrCorrupt} {
		env, err := Seal([]Recipient{u.recipient()})
		storedMust(t, err)
		if err := r.Reencrypt(io.Discard, env, 1); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
