package cert

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"

	"pgpfs/openpgp/keypacket"
)

func TestProfiles(t *testing.T) {
	for profile, want := range map[Profile]struct {
		version    int
		encryption packet.PublicKeyAlgorithm
	}{GnuPG: {4, packet.PubKeyAlgoECDH}, RFC9580: {6, packet.PubKeyAlgoX25519}, PQC: {6, packet.PubKeyAlgoMlkem768X25519}} {
		u := generate(profile)
		entity := must(gocrypto.ReadArmoredKeyRing(bytes.NewReader(u.SecretArmor())))[0]
		theirs, ours := must(entity.EncryptionKeyWithError(day(1), nil)), must(u.EncryptionKey(day(1)))
		if theirs.PublicKey.KeyId != ours.KeyId || ours.Version != want.version || ours.PubKeyAlgo != want.encryption {
			t.Errorf("profile %d encrypts to a version %d key of algorithm %d", profile, ours.Version, ours.PubKeyAlgo)
		}
		if modern := want.version == 6; theirs.PrimarySelfSignature.SEIPDv2 != modern || u.SEIPDv2() != modern {
			t.Errorf("profile %d: SEIPD v2 should be %v", profile, modern)
		}
		wantError(t, u.verify(nil, signDetached(must(u.Signer(day(1))), nil, day(1))), nil)
	}
}

func TestProtect(t *testing.T) {
	for profile, strength := range map[Profile]string{GnuPG: "\xff", RFC9580: "\x03\x04\x10"} {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			u := generate(profile)
			locked := must(ParseOne(must(u.Protect([]byte("right"))).SecretArmor()))
			for _, k := range locked.keys() {
				if !strings.HasSuffix(k.secret.s2k, strength) {
					t.Errorf("the S2K specifier is %x", k.secret.s2k)
				}
			}
			_, err := locked.Unlock()
			wantError(t, err, ErrPassphrase)
			opened := must(locked.Unlock([]byte("wrong"), []byte("right")))
			if !bytes.Equal(must(opened.Protect(nil)).SecretBytes(), u.SecretBytes()) || u.Protected() || !locked.Protected() {
				t.Error("the key did not come back as it was")
			}
		})
	}
}

func TestSubkeyWithItsOwnPassphrase(t *testing.T) {
	subkey := encryptionKey(born)
	b := standard(asIs)
	primary := *b.primary
	wantError(t, primary.Encrypt([]byte("one")), nil)
	wantError(t, subkey.Encrypt([]byte("two")), nil)
	c := must(must(ParseOne(appendPacket(nil, tagSecretKey, must(bodyOf(&primary))))).Merge(b.subkey(subkey, forEncryption).cert()))

	half := must(c.Unlock([]byte("one")))
	if half.Complete() || len(half.PrivateKeys(0)) != 0 {
		t.Fatal("the subkey counts as unlocked")
	}
	if rest := must(must(half.Protect(nil)).Unlock([]byte("two"))); !rest.Complete() {
		t.Error("changing the first passphrase lost the subkey")
	}
}

func TestArgon2Limit(t *testing.T) {
	u := generate(RFC9580)
	primary := *u.private[string(u.primary.body)]
	config := protection(6)
	config.S2KConfig.Argon2Config = &s2k.Argon2Config{NumberOfPasses: 1, DegreeOfParallelism: 1, Memory: 8}
	wantError(t, primary.EncryptWithConfig([]byte("x"), config), nil)
	body := must(bodyOf(&primary))
	cheap := keypacket.S2KSpecifier(body[len(u.primary.body):], 6)
	for cost, allowed := range map[string]bool{"\x01\x04\x15": true, "\x01\x04\x16": false, "\xff\x04\x14": false} {
		costly := bytes.Replace(body, []byte(cheap), []byte(cheap[:len(cheap)-3]+cost), 1)
		if _, err := Parse(appendPacket(nil, tagSecretKey, costly)); (err == nil) != allowed {
			t.Errorf("passes, lanes and memory %x: %v", cost, err)
		}
	}
}
