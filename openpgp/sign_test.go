package openpgp

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
)

func TestDetachedSignatures(t *testing.T) {
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignV6(), foreignRSA()} {
		for _, form := range []SignatureForm{Detached, DetachedArmored} {
			var signature bytes.Buffer
			foreignMust(t, Sign(&signature, strings.NewReader("data\n"), e.PrivateKey, form))
			for _, c := range []struct {
				data  string
				trust *gocrypto.Entity
				want  error
			}{{"data\n", e, nil}, {"data\r\n", e, ErrCorrupt}, {"data\n", foreignOther(), ErrUnknownSigner}} {
				signer, err := VerifyDetached(bytes.NewReader(signature.Bytes()), strings.NewReader(c.data), foreignOptions(c.trust).Keyring)
				if !errors.Is(err, c.want) || err == nil && signer != e.PrimaryKey {
					t.Errorf("form %d over %q: got %v, want %v", form, c.data, err, c.want)
				}
			}
		}
	}
}

func TestCleartextSignatures(t *testing.T) {
	const text, signed = "- dash \r\n\nFrom é\n-----BEGIN PGP SIGNATURE-----\n", "- dash\n\nFrom é\n-----BEGIN PGP SIGNATURE-----\n"
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignV6()} {
		var message, got bytes.Buffer
		foreignMust(t, Sign(&message, strings.NewReader(text), e.PrivateKey, Cleartext))
		block, _ := clearsign.Decode(message.Bytes())
		if _, err := block.VerifySignature(gocrypto.EntityList{e}, nil); err != nil {
			t.Errorf("go-crypto: %v", err)
		}
		_, err := Verify(t.Context(), &got, strings.NewReader("before\n"+message.String()+"after\n"), foreignOptions(e))
		if err != nil || got.String() != signed {
			t.Errorf("got %q, %v", got.String(), err)
		}
		got.Reset()
		_, err = Verify(t.Context(), &got, strings.NewReader(strings.Replace(message.String(), "- dash", "- dish", 1)), foreignOptions(e))
		if !errors.Is(err, ErrCorrupt) || got.Len() > 0 {
			t.Errorf("changed text: got %q, %v", got.String(), err)
		}
		if err := Sign(&got, strings.NewReader("\xff"), e.PrivateKey, Cleartext); !errors.Is(err, ErrUnsupported) || got.Len() > 0 {
			t.Errorf("binary data: got %q, %v", got.String(), err)
		}
	}
}

func TestInspectListsPackets(t *testing.T) {
	e := foreignV4()
	encrypted := foreignEncrypt(t, EncryptOptions{To: []Recipient{foreignRecipient(e)}, Signer: e.PrivateKey, Compress: true}, []byte("hi"))
	for _, c := range []struct {
		message []byte
		trust   *gocrypto.Entity
		want    string
		signed  bool
		err     error
	}{
		{encrypted, e, "0 recipient, 0 encrypted data, 1 compressed data, 2 one-pass signature, 2 literal data, 2 signature", true, nil},
		{encrypted, foreignOther(), "0 recipient, 0 encrypted data", false, ErrNoKey},
		{foreignSignature(t, e, "hi"), e, "0 signature", false, nil},
		{slices.Concat(foreignSignature(t, e, "hi"), foreignLiteral("hi")), e, "0 signature, 0 literal data", true, nil},
	} {
		list, signer, err := Inspect(t.Context(), bytes.NewReader(c.message), int64(len(c.message)), foreignOptions(c.trust))
		var names []string
		for _, p := range list {
			names = append(names, fmt.Sprint(p.Depth, " ", p.Name))
		}
		if got := strings.Join(names, ", "); got != c.want || (signer != nil) != c.signed || !errors.Is(err, c.err) {
			t.Errorf("got %s (%v), want %s", got, err, c.want)
		}
	}
}
