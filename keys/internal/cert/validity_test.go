package cert

import (
	"bytes"
	"crypto"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func TestEncryptionKey(t *testing.T) {
	older, newer, flagless := encryptionKey(born), encryptionKey(day(1)), rsaKey()
	shortLived := func(s *packet.Signature) { forEncryption(s); s.KeyLifetimeSecs = days(5) }
	critical := func(s *packet.Signature) {
		forEncryption(s)
		s.Notations = []*packet.Notation{{Name: "x@example.org", IsCritical: true}}
	}
	stranger := standard(asIs)
	stranger.data = nil
	stranger.subkey(newer, forEncryption)
	withStrangers := standard(asIs).subkey(older, forEncryption)
	withStrangers.data = append(withStrangers.data, stranger.data...)

	for name, c := range map[string]struct {
		key  *builder
		want *packet.PrivateKey
		err  error
	}{
		"newest":         {standard(asIs).subkey(newer, forEncryption).subkey(older, forEncryption), newer, nil},
		"newest expired": {standard(asIs).subkey(older, forEncryption).subkey(newer, shortLived), older, nil},
		"newest revoked": {standard(asIs).subkey(older, forEncryption).subkey(newer, forEncryption).
			onSubkey(packet.SigTypeSubkeyRevocation, newer, day(2), asIs), older, nil},
		"newest not for storage": {standard(asIs).subkey(older, forEncryption).
			subkey(newer, func(s *packet.Signature) { s.FlagsValid, s.FlagEncryptCommunications = true, true }), older, nil},
		"newest bound by a stranger": {withStrangers, older, nil},
		"all expired":                {standard(asIs).subkey(older, shortLived), older, ErrExpired},
		"renewed": {standard(asIs).subkey(older, shortLived).
			onSubkey(packet.SigTypeSubkeyBinding, older, day(7), forEncryption), older, nil},
		"primary expired": {standard(func(s *packet.Signature) { s.KeyLifetimeSecs = days(5) }).
			subkey(older, forEncryption), older, ErrExpired},
		"binding expired": {standard(asIs).
			subkey(older, func(s *packet.Signature) { forEncryption(s); s.SigLifetimeSecs = days(5) }), older, ErrExpired},
		"all revoked": {standard(asIs).subkey(older, forEncryption).
			onSubkey(packet.SigTypeSubkeyRevocation, older, day(2), asIs), nil, ErrRevoked},
		"flags forbid":      {standard(asIs).subkey(older, func(s *packet.Signature) { s.FlagsValid = true }), nil, ErrUnusable},
		"critical notation": {standard(asIs).subkey(older, critical), nil, ErrUnusable},
		"no self-signature": {newBuilder(signingKey(born)).subkey(older, forEncryption), nil, ErrUnusable},
		"no key flags":      {newBuilder(flagless).userID(testUser, born, asIs), flagless, nil},
		"clock is behind":   {standard(asIs).onSubkey(packet.SigTypeSubkeyBinding, older, day(99), forEncryption), older, nil},
	} {
		t.Run(name, func(t *testing.T) {
			// What is stored must be judged like what was read.
			for _, cert := range []*Cert{c.key.cert(), must(ParseOne(c.key.cert().Bytes()))} {
				got, err := cert.EncryptionKey(day(10))
				wantError(t, err, c.err)
				if (got == nil) != (c.want == nil) || got != nil && got.KeyId != c.want.KeyId {
					t.Fatalf("chose %v", got)
				}
			}
		})
	}
}

func TestUnknownCriticalSubpacketVoidsASignature(t *testing.T) {
	// go-crypto writes no unknown subpacket, so the hash is given one of ours.
	for subpacket, want := range map[byte]bool{100: true, 0x80 | 100: false} {
		primary := rsaKey()
		b := newBuilder(primary)
		hashed := []byte{4, byte(packet.SigTypeDirectSignature), byte(packet.PubKeyAlgoRSA), hashSHA512, 0, 8, 5, 2, 0x60, 0, 0, 0, 1, subpacket}
		h := signingHash.New()
		if err := primary.SerializeForHash(h); err != nil {
			t.Fatal(err)
		}
		h.Write(slices.Concat(hashed, []byte{4, 0xff, 0, 0, 0, byte(len(hashed))}))
		digest := h.Sum(nil)
		value := must(primary.PrivateKey.(crypto.Signer).Sign(nil, digest, signingHash))
		b.data = appendPacket(b.data, tagSignature, slices.Concat(hashed, []byte{0, 0}, digest[:2], []byte{4, 0}, value))
		if got := b.cert().SelfSigned(); got != want {
			t.Errorf("subpacket %#x: SelfSigned() = %v", subpacket, got)
		}
	}
}

func TestUserIDs(t *testing.T) {
	b := standard(func(s *packet.Signature) { s.IsPrimaryId = new(true) }).
		userID("later", day(1), asIs).
		userID("revoked", day(1), asIs).onUserID(packet.SigTypeCertificationRevocation, "revoked", day(2), asIs)
	b.data = appendPacket(b.data, tagUserID, []byte("appended by anybody"))
	if got := b.cert().UserIDs(); !slices.Equal(got, []string{testUser, "later"}) {
		t.Errorf("user IDs are %q", got)
	}
}

func TestSigningSubkeyMustSignBack(t *testing.T) {
	subkey, data := signingKey(born), []byte("data")
	signature := signDetached(subkey, data, day(1))
	b := standard(asIs)
	u := must(b.subkey(subkey, b.signsBack(subkey)).cert().Unlock())
	wantError(t, u.verify(data, signature), nil)
	if must(u.Signer(day(1))).KeyId != subkey.KeyId {
		t.Error("the primary key signs although there is a subkey for that")
	}
	if u.verify([]byte("other"), signature) == nil {
		t.Error("the signature fits other data")
	}

	for name, edit := range map[string]func(*packet.Signature){
		"no back-signature":        func(s *packet.Signature) { s.FlagsValid, s.FlagSign = true, true },
		"no flags either":          asIs,
		"another's back-signature": b.signsBack(subkey),
	} {
		if err := standard(asIs).subkey(subkey, edit).cert().verify(data, signature); !errors.Is(err, ErrNotIssuer) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCertifyOnlyKeyDoesNotSign(t *testing.T) {
	b := standard(func(s *packet.Signature) { s.FlagSign = false })
	wantError(t, b.cert().verify(nil, signDetached(b.primary, nil, day(1))), ErrUnusable)
}

func TestKeyThatLostItsSigningFlag(t *testing.T) {
	certifies := func(s *packet.Signature) { s.FlagsValid, s.FlagCertify, s.FlagSign = true, true, false }
	subkey := signingKey(born)
	once, never := standard(asIs).userID(testUser, day(1), certifies), standard(certifies)
	once.subkey(subkey, once.signsBack(subkey)).onSubkey(packet.SigTypeSubkeyBinding, subkey, day(1), certifies)
	never.sign(packet.SigTypeDirectSignature, day(1), asIs, func(s *packet.Signature) error {
		return s.SignDirectKeyBinding(&never.primary.PublicKey, never.primary, nil)
	})
	never.subkey(subkey, func(s *packet.Signature) { never.signsBack(subkey)(s); certifies(s) })
	for b, want := range map[*builder]bool{once: true, never: false} {
		for _, signer := range []*packet.PrivateKey{b.primary, subkey} {
			key, err := b.cert().VerificationKey(newSignature(&signer.PublicKey, packet.SigTypeBinary, day(2)))
			wantError(t, err, ErrUnusable)
			if (key != nil) != want {
				t.Errorf("subkey %v, could once sign %v: got the key %v", signer.IsSubkey, want, key != nil)
			}
		}
	}
}

func TestSignaturesAfterExpiryAndRevocation(t *testing.T) {
	u := must(Generate(testUser, GnuPG, born, day(5)))
	signer, err := u.Signer(day(9))
	wantError(t, err, ErrExpired)
	early, late := signDetached(signer, nil, day(1)), signDetached(signer, nil, day(9))
	wantError(t, u.verify(nil, late), nil)

	retired, compromised := must(u.Revoke(packet.KeyRetired, day(3))), must(u.Revoke(packet.KeyCompromised, day(3)))
	wantError(t, retired.verify(nil, early), nil)
	wantError(t, retired.verify(nil, late), ErrRevoked)
	wantError(t, compromised.verify(nil, early), ErrRevoked)
	if key, err := retired.EncryptionKey(day(1)); key != nil || !errors.Is(err, ErrRevoked) {
		t.Errorf("a revoked key is encrypted to: %v", err)
	}
	if len(must(compromised.Unlock()).PrivateKeys(0)) != 1 {
		t.Error("a revoked key no longer decrypts")
	}
}

func TestMergeLosesNothing(t *testing.T) {
	u := must(Generate(testUser, GnuPG, born, day(5)))
	extended, revoked := must(u.Extend(day(1), day(50))).Public(), must(u.Revoke(packet.KeyRetired, day(2))).Public()
	var first []byte
	for _, order := range [][]*Cert{{u.Cert, extended, revoked}, {revoked, extended, u.Cert}, {extended, u.Cert, revoked}} {
		merged := must(must(must(order[0].Merge(order[1])).Merge(order[2])).Merge(order[0]))
		if !merged.Revoked() || merged.Secrets() != 2 || !merged.Expires().Equal(day(50)) {
			t.Errorf("revoked %v, %d secrets, expires %v", merged.Revoked(), merged.Secrets(), merged.Expires())
		}
		if first == nil {
			first = merged.Bytes()
		} else if !bytes.Equal(first, merged.Bytes()) {
			t.Error("the result depends on the order of merging")
		}
	}
	if u.Revoked() || extended.HasSecret() {
		t.Error("merging changed an operand")
	}
	if _, err := u.Merge(generate(GnuPG).Cert); err == nil {
		t.Error("merged two different keys")
	}
}

func TestExtend(t *testing.T) {
	for _, profile := range []Profile{GnuPG, RFC9580} {
		u := must(Generate(testUser, profile, born, day(5)))
		for _, expires := range []time.Time{day(50), day(20), {}, day(30)} { // all within one second
			u = must(must(ParseOne(must(u.Extend(day(9), expires)).SecretBytes())).Unlock())
			if _, err := u.EncryptionKey(day(10)); err != nil || !u.Expires().Equal(expires) {
				t.Fatalf("profile %d: expires %v, want %v: %v", profile, u.Expires(), expires, err)
			}
		}
		if u.SEIPDv2() != (profile == RFC9580) || len(u.Preferences().PreferredSymmetric) != 2 {
			t.Errorf("profile %d lost its preferences", profile)
		}
		if _, err := u.Extend(day(9), born.AddDate(100, 0, 0)); err == nil {
			t.Error("accepted a date that does not fit in 32 bits")
		}
	}
}

func TestExtendLeavesReplacedSubkeysExpired(t *testing.T) {
	replaced, current, signing := encryptionKey(born), encryptionKey(day(1)), signingKey(born)
	lasting := func(n uint32, edit func(*packet.Signature)) func(*packet.Signature) {
		return func(s *packet.Signature) { edit(s); s.KeyLifetimeSecs = days(n) }
	}
	b := standard(lasting(8, func(s *packet.Signature) { s.IsPrimaryId = new(true) })).userID("second", day(1), lasting(8, asIs))
	b.subkey(replaced, lasting(2, forEncryption)).subkey(current, lasting(4, forEncryption)).subkey(signing, lasting(4, b.signsBack(signing)))
	c := must(ParseOne(must(must(b.cert().Unlock()).Extend(day(10), day(50))).Bytes()))
	if must(c.EncryptionKey(day(49))).KeyId != current.KeyId || must(c.SigningKey(day(49))).KeyId != signing.KeyId {
		t.Error("the subkeys in use were not extended")
	}
	if !c.view(&c.subkeys[0]).expired(day(11)) || c.UserID() != testUser {
		t.Error("the replaced subkey was revived, or the primary user ID changed")
	}
}
