package cert

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/text/encoding/unicode"
)

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, u := range []*Unlocked{generate(GnuPG), generate(RFC9580)} {
		armored, binary := string(u.SecretArmor()), string(u.SecretBytes())
		lines := func(end string) string { return strings.ReplaceAll(armored, "\n", end) }
		utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
			return must(unicode.UTF16(order, bom).NewEncoder().String(lines("\r\n")))
		}
		for name, saved := range map[string]string{
			"binary":               binary,
			"binary and newline":   binary + "\r\n",
			"binary twice":         binary + string(u.Bytes()),
			"trust packet":         binary + "\xb0\x02\x00\x00",
			"CRLF":                 lines("\r\n"),
			"CR":                   lines("\r"),
			"doubled line ends":    lines("\r\r\n"),
			"one line":             lines(" "),
			"BOM":                  "\ufeff" + armored,
			"UTF-16":               utf16(unicode.LittleEndian, unicode.UseBOM),
			"UTF-16BE":             utf16(unicode.BigEndian, unicode.UseBOM),
			"UTF-16 with no BOM":   utf16(unicode.LittleEndian, unicode.IgnoreBOM),
			"trailing spaces":      lines(" \t\u00a0\n"),
			"no-break spaces":      strings.ReplaceAll(armored, " ", "\u00a0"),
			"quoted in mail":       "> " + lines("\n> "),
			"text around":          "Łukasz wrote:\n" + armored + "-- \nbye\xe4",
			"text on its line":     "key:" + armored,
			"no final newline":     strings.TrimSpace(armored),
			"no blank line":        strings.Replace(armored, "\n\n", "\n", 1),
			"headers":              strings.Replace(armored, "\n\n", "\nComment: a=b: https://example.org\nVersion:\n\n", 1),
			"wrong checksum":       regexp.MustCompile(`\n=....\n`).ReplaceAllString(armored, "\n=AAAA\n"),
			"joined without break": strings.TrimSpace(string(u.Armor())) + armored,
			"after a signature":    "-----BEGIN PGP SIGNATURE-----\n\nAAAA\n-----END PGP SIGNATURE-----\n" + armored,
		} {
			if c, err := ParseOne([]byte(saved)); err != nil || string(c.SecretBytes()) != binary {
				t.Errorf("version %d, %s: misread: %v", u.Primary().Version, name, err)
			}
		}
	}
}

func TestSeveralKeysInOneFile(t *testing.T) {
	a, b := generate(GnuPG), generate(PQC)
	version3 := appendPacket(nil, tagPublicKey, []byte{3, 0, 0, 0, 0, 0, 0, 1})
	for _, data := range [][]byte{slices.Concat(a.Bytes(), version3, b.Bytes()), slices.Concat(a.Armor(), b.SecretArmor())} {
		certs := must(Parse(data))
		if len(certs) != 2 || certs[0].Fingerprint() != a.Fingerprint() || certs[1].Fingerprint() != b.Fingerprint() {
			t.Errorf("read %v", certs)
		}
	}
}

func TestBadFilesAreExplained(t *testing.T) {
	u := generate(GnuPG)
	armored := string(u.Armor())
	flipped := u.SecretBytes()
	flipped[len(u.primary.secret.body)-4] ^= 1
	flood := u.Bytes()
	for i := range maxParts {
		flood = appendPacket(flood, tagUserID, []byte{byte(i), byte(i >> 8)})
	}
	for data, want := range map[string]string{
		"":                                "no OpenPGP key",
		"ssh-ed25519 AAAA":                "no OpenPGP key",
		armored[:200]:                     "END line is missing",
		armored[:200] + "\n" + armored:    "END line is missing",
		":" + armored:                     "remove the colon",
		string(u.Bytes()[:100]):           "cut short",
		string(flipped):                   "cannot read secret key",
		string(flood):                     "more than 2000",
		armored[:60] + "*" + armored[60:]: "armor is damaged",
		strings.ReplaceAll(armored, publicBlock, "MESSAGE"): "message, not a key",
	} {
		if _, err := Parse([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestUnknownSubkeyIsSkippedButItsSecretKept(t *testing.T) {
	u := generate(GnuPG)
	unknown := appendPacket(nil, tagSecretSubkey, []byte("\x04\x00\x00\x00\x00\x63secret"))
	c := must(ParseOne(slices.Concat(u.SecretBytes(), unknown)))
	c = must(must(must(c.Unlock()).Protect(nil)).Merge(c))
	if !bytes.Equal(c.Bytes(), u.Bytes()) || bytes.Count(c.SecretBytes(), unknown) != 1 {
		t.Error("the subkey is published, lost or doubled")
	}
}

func TestSmartcardStubs(t *testing.T) {
	u := generate(GnuPG)
	const onCard = "\xff\x00\x65\x00GNU\x02\x04\x01\x02\x03\x04"
	stubbed := u.clone()
	stubbed.primary.secret = &secret{body: slices.Concat(u.primary.body, []byte(onCard))}
	c := must(ParseOne(must(ParseOne(stubbed.SecretBytes())).SecretBytes()))
	if c.Secrets() != 1 || !c.Decrypts(0) || !bytes.Equal(c.Bytes(), u.Bytes()) {
		t.Fatal("the subkey's secret or the certificate was lost")
	}
	_, err := must(c.Unlock()).Signer(born)
	wantError(t, err, ErrUnusable)
	if must(c.Merge(u.Cert)).Secrets() != 2 || must(u.Merge(c)).Secrets() != 2 {
		t.Error("a stub displaced a secret")
	}
}

func TestRevocationCertificate(t *testing.T) {
	u := generate(GnuPG)
	revocation := encodeArmor(u.Cert, publicBlock, appendPacket(nil, tagSignature, must(u.Revoke(packet.KeyRetired, day(1))).primary.revocations[0].body))
	body := must(ParseFile(revocation)).Revocations[0]
	if c, ok := u.WithRevocation(body); !ok || !c.Revoked() {
		t.Error("it does not revoke its key")
	}
	if c, ok := generate(GnuPG).WithRevocation(body); ok || c.Revoked() {
		t.Error("it revokes another key")
	}
	if !must(ParseOne(slices.Concat(u.Armor(), revocation))).Revoked() {
		t.Error("it is ignored when appended to its key's file")
	}
}

func FuzzParseFile(f *testing.F) {
	subkey := signingKey(born)
	b := standard(asIs)
	f.Add(b.subkey(subkey, b.signsBack(subkey)).subkey(rsaKey(), asIs).data)
	for _, profile := range []Profile{GnuPG, RFC9580, PQC} {
		u := generate(profile)
		f.Add(u.SecretBytes())
		f.Add(must(u.Revoke(packet.KeyRetired, born)).Armor())
		weak := *u.private[string(u.primary.body)]
		f.Add(appendPacket(nil, tagSecretKey, must(bodyOf(must(&weak, weak.Encrypt([]byte("x")))))))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := ParseFile(data)
		if err != nil {
			return
		}
		for _, c := range file.Certs {
			again, err := ParseOne(c.SecretArmor())
			if err != nil || !bytes.Equal(again.SecretBytes(), c.SecretBytes()) || again.Secrets() != c.Secrets() {
				t.Fatalf("the key does not survive being stored: %v", err)
			}
			public := must(ParseOne(c.Bytes()))
			if public.HasSecret() || public.Revoked() != c.Revoked() || public.String() != c.String() || !public.Expires().Equal(c.Expires()) {
				t.Fatal("the certificate differs from the key")
			}
		}
	})
}
