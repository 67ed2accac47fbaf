package openpgp

import (
	"bytes"
	"crypto"
	"errors"
	"io"
	"math/rand/v2"
	"syscall"
	"testing"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// Whatever the options, go-crypto and the general reader both give back what went in.
func TestEncryptRoundTrips(t *testing.T) {
	random := rand.NewChaCha8([32]byte{5})
	pick := rand.New(random)
	entities := []*gocrypto.Entity{foreignV4(), foreignV6(), foreignRSA()}
	for range 30 {
		reader, signer := entities[pick.IntN(3)], entities[pick.IntN(3)]
		o := EncryptOptions{To: []Recipient{foreignRecipient(reader)}, Armor: pick.IntN(2) == 0, Compress: pick.IntN(2) == 0}
		if pick.IntN(3) == 0 {
			o.To = append(o.To, foreignRecipient(foreignOther()))
		}
		if pick.IntN(3) > 0 {
			o.Signer = signer.PrivateKey
		}
		plain := make([]byte, max(0, pick.IntN(3)<<16+pick.IntN(100)-70))
		_, _ = random.Read(plain)
		message := foreignEncrypt(t, o, plain)

		options := foreignOptions(reader, signer)
		options.AllowUnsigned = o.Signer == nil
		if got, by, err := foreignRead(t.Context(), message, options); err != nil || !bytes.Equal(got, plain) || (by == nil) != (o.Signer == nil) {
			t.Fatalf("%+v, %d bytes: got %d, %v", o, len(plain), len(got), err)
		}

		var src io.Reader = bytes.NewReader(message)
		if o.Armor {
			block, err := armor.Decode(src)
			foreignMust(t, err)
			src = block.Body
		}
		details, err := gocrypto.ReadMessage(src, gocrypto.EntityList{reader, signer}, nil, nil)
		foreignMust(t, err)
		got, err := io.ReadAll(details.UnverifiedBody)
		if err != nil || !bytes.Equal(got, plain) || details.SignatureError != nil || (details.Signature == nil) != (o.Signer == nil) {
			t.Fatalf("%+v, %d bytes: go-crypto got %d, %v, %v", o, len(plain), len(got), err, details.SignatureError)
		}
	}
}

func TestEncryptWithPassword(t *testing.T) {
	password := bytes.Repeat([]byte("long ones hash faster "), 200)
	for _, to := range [][]Recipient{nil, {foreignRecipient(foreignV6())}} {
		message := foreignEncrypt(t, EncryptOptions{To: to, Password: password}, []byte("hi"))
		ring := &foreignRing{passwords: [][]byte{password}}
		if got, _, err := foreignRead(t.Context(), message, Options{Keyring: ring, AllowUnsigned: true, Frugal: true}); err != nil || string(got) != "hi" {
			t.Errorf("%d recipients: got %q, %v", len(to), got, err)
		}
	}
}

func TestEncryptHonoursPreferences(t *testing.T) {
	modern := &packet.Signature{
		PreferredSymmetric: []uint8{9, 8, 7}, PreferredHash: []uint8{10, 8}, PreferredCompression: []uint8{2, 1},
		PreferredCipherSuites: [][2]uint8{{9, 2}, {9, 3}},
	}
	narrow := &packet.Signature{PreferredSymmetric: []uint8{13, 8}, PreferredHash: []uint8{10}, PreferredCompression: []uint8{0}}
	ancient := &packet.Signature{PreferredSymmetric: []uint8{3, 2}, PreferredHash: []uint8{2}}
	type suite = packet.CipherSuite
	for name, c := range map[string]struct {
		to   []Recipient
		want algorithms
		hash crypto.Hash
	}{
		"a password":     {nil, algorithms{false, suite{Cipher: 9}, packet.CompressionZLIB}, crypto.SHA256},
		"narrow":         {[]Recipient{{Preferences: modern, SEIPDv2: true}, {Preferences: narrow}}, algorithms{false, suite{Cipher: 8}, 0}, crypto.SHA512},
		"ancient":        {[]Recipient{{Preferences: modern}, {Preferences: ancient}}, algorithms{false, suite{Cipher: 7}, packet.CompressionZIP}, crypto.SHA256},
		"version 2":      {[]Recipient{{Preferences: modern, SEIPDv2: true}}, algorithms{true, suite{Cipher: 9, Mode: 3}, packet.CompressionZLIB}, crypto.SHA256},
		"no AEAD suites": {[]Recipient{{Preferences: narrow, SEIPDv2: true}}, algorithms{true, suite{Cipher: 7, Mode: 2}, 0}, crypto.SHA512},
	} {
		if got, hash := negotiate(c.to), negotiateHash(foreignV4().PrimaryKey, c.to); got != c.want || hash != c.hash {
			t.Errorf("%s: got %+v and %v", name, got, hash)
		}
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

func TestEncryptFailures(t *testing.T) {
	if _, err := Encrypt(io.Discard, EncryptOptions{}); err == nil {
		t.Error("a message for nobody was accepted")
	}
	for _, e := range []*gocrypto.Entity{foreignV4(), foreignV6()} {
		for _, size := range []int{1, 1 << 20} {
			w, err := Encrypt(fullDisk{}, EncryptOptions{To: []Recipient{foreignRecipient(e)}, Armor: size == 1})
			foreignMust(t, err)
			_, _ = w.Write(make([]byte, size))
			if err := w.Close(); !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("%d bytes: Close gave %v", size, err)
			}
			if _, err := w.Write([]byte{1}); err == nil {
				t.Error("a write after Close was accepted")
			}
		}
	}
}
