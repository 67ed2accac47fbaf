package openpgp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/cleartext"
	"pgpfs/openpgp/internal/librepgp"
)

// SignatureForm is what [Sign] writes.
type SignatureForm int

// The forms of signature.
const (
	Detached        SignatureForm = iota // the signature alone, binary
	DetachedArmored                      // the signature alone, as text
	Cleartext                            // the text and then its signature (RFC 9580, section 7)
)

// Sign signs data with an unlocked key. It writes to dst only if all went well.
//
// [Cleartext] takes UTF-8 text of limited length. It ends every line with LF
// and drops the blanks before it, since that form cannot protect them.
func Sign(dst io.Writer, data io.Reader, signer *packet.PrivateKey, form SignatureForm) error {
	kind := packet.SigTypeBinary
	if form == Cleartext {
		kind = packet.SigTypeText
	}
	s, err := startSigning(signer, kind, nil)
	if err != nil {
		return err
	}
	var signed bytes.Buffer
	if form == Cleartext {
		s.packet.Metadata = cleartext.Header()
		err = cleartext.Write(&signed, s.hash, data, s.packet)
	} else {
		_, err = io.Copy(s.hash, data)
	}
	if err != nil {
		return err
	}
	out := &layers{Writer: &signed}
	if form != Detached {
		if err := out.push(newArmor(&signed, "PGP SIGNATURE", signer.Version < 6)); err != nil {
			return err
		}
	}
	if err := s.finish(out.Writer); err != nil {
		return err
	}
	if form != Detached {
		if err := out.Close(); err != nil {
			return err
		}
	}
	_, err = signed.WriteTo(dst)
	return err
}

// signatureTime returns the current time, or the key's creation time if the key
// was made on a machine whose clock is ahead. Other programs refuse a signature
// that is older than its key.
func signatureTime(key *packet.PrivateKey) time.Time {
	if now := time.Now(); now.After(key.CreationTime) {
		return now
	}
	return key.CreationTime
}

// signing is a signature whose data is still being hashed.
type signing struct {
	key    *packet.PrivateKey
	packet *packet.Signature
	hash   hash.Hash // takes the data
}

func startSigning(key *packet.PrivateKey, kind packet.SignatureType, readers []Recipient) (*signing, error) {
	if key == nil || key.Encrypted || key.Dummy() || !key.CanSign() {
		return nil, errors.New("signing needs an unlocked signing key")
	}
	s := &signing{key: key, packet: &packet.Signature{
		Version:      key.Version,
		SigType:      kind,
		PubKeyAlgo:   key.PubKeyAlgo,
		Hash:         negotiateHash(&key.PublicKey, readers),
		CreationTime: signatureTime(key),
		IssuerKeyId:  &key.KeyId,
	}}
	var err error
	s.hash, err = s.packet.PrepareSign(nil)
	return s, err
}

// writeOnePass writes the one-pass signature packet (section 5.4).
func (s *signing) writeOnePass(dst io.Writer) error {
	onePass := packet.OnePassSignature{
		Version: 3, SigType: s.packet.SigType, Hash: s.packet.Hash, PubKeyAlgo: s.key.PubKeyAlgo, KeyId: s.key.KeyId, IsLast: true,
	}
	if s.key.Version == 6 {
		onePass.Version, onePass.Salt, onePass.KeyFingerprint = 6, s.packet.Salt(), s.key.Fingerprint
	}
	return onePass.Serialize(dst)
}

// finish writes the signature packet.
func (s *signing) finish(dst io.Writer) error {
	err := s.packet.Sign(s.hash, s.key, nil)
	if err == nil {
		librepgp.FinishSignature(s.packet, &s.key.PublicKey)
		// Sign hides some signers' failures; Serialize then finds no signature.
		err = s.packet.Serialize(dst)
	}
	if err != nil {
		return fmt.Errorf("sign with %016X: %w", s.key.KeyId, err)
	}
	return nil
}

// armorWriter ends the armor's last line, which go-crypto leaves open.
type armorWriter struct {
	io.WriteCloser
	dst *bufio.Writer
}

func newArmor(dst io.Writer, kind string, checksum bool) (io.WriteCloser, error) {
	w := armorWriter{dst: bufio.NewWriter(dst)}
	var err error
	w.WriteCloser, err = armor.EncodeWithChecksumOption(w.dst, kind, nil, checksum)
	return w, err
}

func (w armorWriter) Close() error {
	if err := w.WriteCloser.Close(); err != nil {
		return err
	}
	return errors.Join(w.dst.WriteByte('\n'), w.dst.Flush())
}
