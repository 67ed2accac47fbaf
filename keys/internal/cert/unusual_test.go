package cert

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// A rawSignature is an RSA signature of a form that go-crypto does not write.
type rawSignature struct {
	version    byte
	kind       packet.SignatureType
	hash       crypto.Hash
	subpackets []byte // besides the date
}

func (r rawSignature) by(signer *packet.PrivateKey, covered ...[]byte) []byte {
	hashID := map[crypto.Hash]byte{crypto.MD5: 1, crypto.SHA1: 2, crypto.RIPEMD160: 3, crypto.SHA512: hashSHA512}[r.hash]
	date, issuer := binary.BigEndian.AppendUint32(nil, uint32(day(2).Unix())), binary.BigEndian.AppendUint64(nil, signer.KeyId)
	suffix := slices.Concat([]byte{byte(r.kind)}, date)
	fields := slices.Concat([]byte{3, 5}, suffix, issuer, []byte{1, hashID})
	if r.version == 4 {
		hashed := slices.Concat([]byte{4, byte(r.kind), 1, hashID, 0, byte(6 + len(r.subpackets)), 5, 2}, date, r.subpackets)
		suffix = slices.Concat(hashed, []byte{4, 0xff, 0, 0, 0, byte(len(hashed))})
		fields = slices.Concat(hashed, []byte{0, 10, 9, 16}, issuer)
	}
	h := r.hash.New()
	h.Write(append(slices.Concat(covered...), suffix...))
	digest := h.Sum(nil)
	hash, signed := r.hash, digest
	if hash == crypto.RIPEMD160 {
		hash, signed = 0, slices.Concat([]byte("\x30\x21\x30\x09\x06\x05\x2b\x24\x03\x02\x01\x05\x00\x04\x14"), digest)
	}
	value := must(rsa.SignPKCS1v15(nil, signer.PrivateKey.(*rsa.PrivateKey), hash, signed))
	return appendPacket(nil, tagSignature, slices.Concat(fields, digest[:2], []byte{4, 0}, value))
}

func hashed(k *packet.PrivateKey) []byte { return keyForHash(must(bodyOf(&k.PublicKey))) }

// rsaCert returns a certificate with an RSA primary key and one subkey.
func rsaCert(primary, subkey *packet.PrivateKey) []byte {
	signs := func(s *packet.Signature) { s.FlagsValid, s.FlagCertify, s.FlagSign = true, true, true }
	return newBuilder(primary).userID(testUser, born, signs).subkey(subkey, forEncryption).cert().Bytes()
}

func stored(c *Cert) *Cert { return must(ParseOne(c.Armor())) }

func TestExpiryAsGnuPGAndRNPJudgeIt(t *testing.T) {
	key := func(n uint32) func(*packet.Signature) {
		return func(s *packet.Signature) { s.KeyLifetimeSecs = days(n) }
	}
	primary := func(edit func(*packet.Signature)) func(*packet.Signature) {
		return func(s *packet.Signature) { s.IsPrimaryId = new(true); edit(s) }
	}
	lapses := func(s *packet.Signature) { s.SigLifetimeSecs = days(3) }
	direct := func(b *builder, at time.Time, edit func(*packet.Signature)) *builder {
		return b.sign(packet.SigTypeDirectSignature, at, edit, func(s *packet.Signature) error {
			return s.SignDirectKeyBinding(&b.primary.PublicKey, b.primary, nil)
		})
	}
	subkey := encryptionKey(born)
	var never time.Time
	for name, c := range map[string]struct {
		key  *builder
		want time.Time
	}{
		"direct-key signature alone":        {direct(standard(primary(asIs)), born, key(5)), day(5)},
		"direct-key signature is earlier":   {direct(standard(primary(key(9))), born, key(5)), day(5)},
		"primary user ID is earlier":        {direct(standard(primary(key(5))), born, key(9)), day(5)},
		"unmarked user ID is earlier":       {direct(standard(key(5)), born, key(9)), day(9)},
		"direct-key signature without date": {direct(standard(key(5)), day(1), asIs), day(5)},
		"direct-key signature superseded":   {direct(direct(standard(asIs), born, key(5)), day(1), asIs), never},
		"direct-key signature expired":      {direct(standard(asIs), born, func(s *packet.Signature) { key(5)(s); lapses(s) }), never},
		"one of two user IDs expired":       {standard(primary(lapses)).userID("other", born, asIs), never},
		"the other user ID has a date":      {standard(primary(lapses)).userID("other", born, key(20)), day(20)},
		"every user ID expired":             {standard(lapses).userID("other", day(1), lapses), day(4)},
		"newest subkey binding expired": {standard(asIs).subkey(subkey, forEncryption).
			onSubkey(packet.SigTypeSubkeyBinding, subkey, day(1), func(s *packet.Signature) { forEncryption(s); lapses(s) }), never},
	} {
		if got := stored(c.key.cert()).Expires(); !got.Equal(c.want) {
			t.Errorf("%s: expires %v, want %v", name, got, c.want)
		}
	}

	data := standard(primary(lapses)).userID("other", born, asIs).data
	if now, logged := must(ParseOne(data)).UserID(), must(ParseLogged(data)).UserID(); now != "other" || logged != testUser {
		t.Errorf("the primary user ID is %q, and in a log %q", now, logged)
	}
}

func TestOldFormsOfRevocation(t *testing.T) {
	primary, subkey := rsaKey(), encryptionKey(born)
	data := rsaCert(primary, subkey)
	for name, form := range map[string]rawSignature{
		"version 3":           {version: 3, hash: crypto.SHA1},
		"version 3 with MD5":  {version: 3, hash: crypto.MD5},
		"MD5":                 {version: 4, hash: crypto.MD5},
		"RIPEMD-160":          {version: 4, hash: crypto.RIPEMD160},
		"marked as local":     {version: 4, hash: crypto.SHA512, subpackets: []byte{2, 4, 0}},
		"critical, but known": {version: 4, hash: crypto.SHA512, subpackets: []byte{2, 0x87, 0}},
	} {
		form.kind = packet.SigTypeKeyRevocation
		revocation := form.by(primary, hashed(primary))
		for _, file := range [][]byte{slices.Concat(data, revocation), slices.Concat(revocation, data), slices.Concat(data, generate(GnuPG).Bytes(), revocation)} {
			if !stored(must(Parse(file))[0]).Revoked() {
				t.Errorf("%s: the key is not revoked", name)
			}
		}
		forged := bytes.Clone(revocation)
		if forged[len(forged)-1] ^= 1; must(ParseOne(slices.Concat(data, forged))).Revoked() {
			t.Errorf("%s: a false revocation counts", name)
		}

		// In a log it stops encryption, but the member's signatures count as before.
		claim := newSignature(&primary.PublicKey, packet.SigTypeBinary, day(9))
		_, err := must(ParseOne(slices.Concat(data, revocation))).VerificationKey(claim)
		wantError(t, err, ErrRevoked)
		logged := must(ParseLogged(slices.Concat(data, revocation)))
		if _, err := logged.VerificationKey(claim); err != nil || !logged.Revoked() {
			t.Errorf("%s: in a log: revoked %v, %v", name, logged.Revoked(), err)
		}

		form.kind = packet.SigTypeSubkeyRevocation
		alone := must(ParseFile(form.by(primary, hashed(primary), hashed(subkey)))).Revocations[0]
		if c, ok := must(ParseOne(data)).WithRevocation(alone); !ok || c.Revoked() || !stored(c).KeyRevoked(&subkey.PublicKey) {
			t.Errorf("%s: the subkey alone is not revoked", name)
		}
	}
}

func TestOldFormsOfSelfSignature(t *testing.T) {
	primary := rsaKey()
	for hash, want := range map[crypto.Hash]bool{crypto.RIPEMD160: true, crypto.SHA1: true, crypto.MD5: false} {
		sig := rawSignature{version: 3, kind: packet.SigTypeGenericCert, hash: hash}.by(primary, hashed(primary), []byte(testUser))
		data := slices.Concat(newBuilder(primary).data, appendPacket(nil, tagUserID, []byte(testUser)), sig)
		c := must(ParseOne(data))
		if c.SelfSigned() != want || must(ParseLogged(data)).SelfSigned() || must(c.Logged()).SelfSigned() {
			t.Errorf("%v: SelfSigned() = %v, or a log accepts it", hash, c.SelfSigned())
		}
	}
}

func TestSignaturesOutOfOrder(t *testing.T) {
	older, newer := encryptionKey(born), encryptionKey(day(1))
	c := standard(asIs).userID("second", born, asIs).subkey(older, forEncryption).subkey(newer, forEncryption).
		onSubkey(packet.SigTypeSubkeyRevocation, newer, day(2), asIs).cert()
	var components, sigs []byte
	for _, p := range must(splitPackets(c.Bytes())) {
		if isComponent(p) {
			components = appendPacket(components, p.Tag, p.Contents)
		} else {
			sigs = append(appendPacket(nil, p.Tag, p.Contents), sigs...)
		}
	}
	shuffled := slices.Concat(components, sigs)
	if got := must(ParseOne(shuffled)); !bytes.Equal(got.Bytes(), c.Bytes()) {
		t.Errorf("got the user IDs %q and %d keys", got.UserIDs(), len(got.Keys()))
	}
	if must(ParseLogged(shuffled)).SelfSigned() {
		t.Error("a log accepts a self-signature that is out of place")
	}
}

func TestDesignatedRevoker(t *testing.T) {
	primary, subkey, revoker, stranger := rsaKey(), encryptionKey(born), rsaKey(), rsaKey()
	known := []*Cert{newBuilder(stranger).cert(), newBuilder(revoker).cert()}
	revocationBy := func(k *packet.PrivateKey) []byte {
		return rawSignature{version: 4, kind: packet.SigTypeKeyRevocation, hash: crypto.SHA512}.by(k, hashed(primary))
	}
	revocation := revocationBy(revoker)
	forged := bytes.Clone(revocation)
	forged[len(forged)-1] ^= 1

	for _, critical := range []byte{0, subpacketCritical} {
		designation := rawSignature{4, packet.SigTypeDirectSignature, crypto.SHA512,
			slices.Concat([]byte{23, subpacketRevoker | critical, 0x80, 1}, revoker.Fingerprint)}.by(primary, hashed(primary))
		with := func(packets ...[]byte) *Cert {
			return stored(must(ParseOne(slices.Concat(rsaCert(primary, subkey), slices.Concat(packets...), designation))))
		}

		c := with(revocation)
		if c.WithRevokers(known[:1]).Revoked() || !strings.Contains(fmt.Sprint(c.Warnings()), fmt.Sprintf("revoker %X", revoker.Fingerprint)) {
			t.Errorf("without the revoker's key: revoked, or the warnings are %q", c.Warnings())
		}
		if checked := c.WithRevokers(known); !checked.Revoked() || checked.Warnings() != nil || !bytes.Equal(checked.Bytes(), c.Bytes()) {
			t.Error("with the revoker's key: not revoked, still warned of, or stored differently")
		}
		if !must(with(forged).Merge(c)).WithRevokers(known).Revoked() {
			t.Error("a forgery displaced the true revocation")
		}
		for _, other := range [][]byte{forged, revocationBy(stranger)} {
			if checked := with(other).WithRevokers(known); checked.Revoked() || checked.Warnings() != nil {
				t.Error("a false revocation counts, or is still warned of")
			}
		}
		if alone, ok := with().WithRevocation(must(ParseFile(revocation)).Revocations[0]); !ok || !alone.WithRevokers(known).Revoked() {
			t.Error("the revocation does not apply when it comes alone")
		}
		ofSubkey := rawSignature{version: 4, kind: packet.SigTypeSubkeyRevocation, hash: crypto.SHA512}.by(revoker, hashed(primary), hashed(subkey))
		_, err := with(ofSubkey).WithRevokers(known).EncryptionKey(day(9))
		wantError(t, err, ErrRevoked)

		if critical == 0 {
			logged := must(ParseLogged(c.Bytes())).WithRevokers(known)
			if _, err := logged.VerificationKey(newSignature(c.Primary(), packet.SigTypeBinary, day(9))); err != nil || !logged.Revoked() {
				t.Errorf("in a log: revoked %v, %v", logged.Revoked(), err)
			}
		}
	}
}

func TestUnusedSubkeysAreNamedAndKept(t *testing.T) {
	primary, subkey, additional := rsaKey(), encryptionKey(born), encryptionKey(day(1))
	bind := func(body []byte, flags ...byte) []byte {
		subpacket := slices.Concat([]byte{byte(1 + len(flags)), subpacketKeyFlags}, flags)
		return rawSignature{4, packet.SigTypeSubkeyBinding, crypto.SHA512, subpacket}.by(primary, hashed(primary), keyForHash(body))
	}
	kyber, adsk := []byte("\x05\x60\x00\x00\x00\x08\x00\x00\x00\x06public"), must(bodyOf(&additional.PublicKey))
	kyberSecret := appendPacket(nil, tagSecretSubkey, slices.Concat(kyber, []byte("secret")))
	unused := slices.Concat(kyberSecret, bind(kyber, 0x0c), appendPacket(nil, tagPublicSubkey, adsk), bind(adsk, 0, 4))

	c := must(ParseOne(slices.Concat(rsaCert(primary, subkey), unused)))
	if c.Secrets() != 1 || !bytes.Contains(c.SecretBytes(), kyberSecret) || bytes.Contains(c.Bytes(), []byte("secret")) {
		t.Error("the Kyber secret is lost or published")
	}
	c = stored(c)
	if w := c.Warnings(); len(w) != 2 || !strings.Contains(w[0], "Kyber") || !strings.Contains(w[1], "ADSK") {
		t.Errorf("the warnings are %q", w)
	}
	if must(c.EncryptionKey(day(9))).KeyId != subkey.KeyId {
		t.Error("it does not encrypt to the ordinary subkey")
	}
	only := newBuilder(primary).userID(testUser, born, func(s *packet.Signature) { s.FlagsValid = true })
	if _, err := must(ParseOne(slices.Concat(only.data, unused))).EncryptionKey(day(9)); !strings.Contains(fmt.Sprint(err), "Kyber") {
		t.Errorf("with no ordinary subkey: %v", err)
	}
}

func TestVersion5StaysOutOfLogs(t *testing.T) {
	ordinary, newer := encryptionKey(born), encryptionKey(day(1))
	newer.UpgradeToV5()
	c := standard(asIs).subkey(ordinary, forEncryption).subkey(newer, forEncryption).cert()
	if len(c.Keys()) != 3 || must(c.EncryptionKey(day(9))).KeyId != ordinary.KeyId {
		t.Error("the version 5 subkey is not read, or is preferred")
	}
	logged := must(ParseLogged(c.Bytes()))
	if len(logged.Keys()) != 2 || !bytes.Equal(must(logged.Merge(c)).Bytes(), logged.Bytes()) || !bytes.Equal(must(c.Logged()).Bytes(), logged.Bytes()) {
		t.Error("a log takes the version 5 subkey")
	}

	primary := signingKey(born)
	primary.UpgradeToV5()
	c = newBuilder(primary).userID(testUser, born, asIs).subkey(newer, forEncryption).cert()
	_, err := c.Logged()
	wantError(t, err, ErrUnusable)
	if _, err := ParseLogged(c.Bytes()); err == nil || must(c.EncryptionKey(day(9))).KeyId != newer.KeyId {
		t.Error("a log takes a version 5 key, or nothing else does")
	}
}

func TestUnreadableKeysNameTheFeature(t *testing.T) {
	public := generate(GnuPG).primary.body
	for want, p := range map[string][]byte{
		"version 3.*GnuPG 1.4":      appendPacket(nil, tagPublicKey, []byte{3, 0, 0, 0, 0, 0, 0, 1}),
		"SM2.*key generate":         appendPacket(nil, tagPublicKey, []byte{4, 0, 0, 0, 0, 99, 0, 1}),
		"variant of ECDSA.*pgpfs":   appendPacket(nil, tagPublicKey, []byte{4, 0, 0, 0, 0, 19, 1, 1, 0, 1, 1}),
		"cipher SM4.*export it aga": appendPacket(nil, tagSecretKey, slices.Concat(public, []byte{254, 105, 0, 8}, make([]byte, 70))),
	} {
		feature, advice, _ := strings.Cut(want, ".*")
		if _, err := Parse(p); !strings.Contains(fmt.Sprint(err), feature) || !strings.Contains(fmt.Sprint(err), advice) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
