package openpgp

import (
	"bufio"
	"compress/flate"
	"compress/zlib"
	"crypto"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/internal/librepgp"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/symmetric"
)

// EncryptOptions says how [Encrypt] writes a message. It needs recipients, a
// password or both.
type EncryptOptions struct {
	To       []Recipient
	Password []byte
	Signer   *packet.PrivateKey // nil for an unsigned message
	Armor    bool
	// Compress compresses the data, unless the recipients share no algorithm for it.
	Compress bool
}

// Encrypt starts an ordinary message, without the stored layout, in the
// algorithms that all recipients accept. Closing the result ends the message
// and leaves dst open.
func Encrypt(dst io.Writer, o EncryptOptions) (io.WriteCloser, error) {
	if len(o.To) == 0 && len(o.Password) == 0 {
		return nil, errors.New("a message needs a recipient or a password")
	}
	chosen := negotiate(o.To)
	var signing *signing
	if o.Signer != nil {
		var err error
		if signing, err = startSigning(o.Signer, packet.SigTypeBinary, o.To); err != nil {
			return nil, err
		}
	}

	out := bufio.NewWriterSize(dst, 128<<10)
	m := &layers{Writer: out, finish: []func() error{out.Flush}}
	if o.Armor {
		// The checksum is for older readers; RFC 9580 forbids it with version 2 data.
		if err := m.push(newArmor(m.Writer, "PGP MESSAGE", !chosen.v2)); err != nil {
			return nil, err
		}
	}
	if err := m.push(startEncryption(m.Writer, o, chosen)); err != nil {
		return nil, err
	}
	if o.Compress && chosen.compression != packet.CompressionNone {
		if err := m.pushCompression(chosen.compression); err != nil {
			return nil, err
		}
	}
	if err := m.pushLiteral(signing); err != nil {
		return nil, err
	}
	return m, nil
}

// layers is a message being written: each packet writes into the one below.
type layers struct {
	io.Writer                // the top layer
	finish    []func() error // bottom first
}

func (m *layers) push(top io.WriteCloser, err error) error {
	if err == nil {
		m.Writer, m.finish = top, append(m.finish, top.Close)
	}
	return err
}

// pushPacket starts a data packet whose body begins with header.
func (m *layers) pushPacket(tag packets.Tag, header ...byte) error {
	w := packets.NewWriter(m.Writer, tag)
	_, err := w.Write(header)
	return m.push(w, err)
}

func (m *layers) pushCompression(algorithm packet.CompressionAlgo) error {
	if err := m.pushPacket(packets.Compressed, byte(algorithm)); err != nil {
		return err
	}
	if algorithm == packet.CompressionZIP {
		return m.push(flate.NewWriter(m.Writer, flate.DefaultCompression))
	}
	return m.push(zlib.NewWriter(m.Writer), nil)
}

// pushLiteral starts the data, inside a one-pass signature if s is not nil.
func (m *layers) pushLiteral(s *signing) error {
	if below := m.Writer; s != nil {
		if err := s.writeOnePass(below); err != nil {
			return err
		}
		m.finish = append(m.finish, func() error { return s.finish(below) })
	}
	if err := m.pushPacket(packets.Literal, literalHeader()...); err != nil {
		return err
	}
	if s != nil {
		s.packet.Metadata = &packet.LiteralData{Format: 'b'} // a version 5 signature covers that header
		m.Writer = io.MultiWriter(m.Writer, s.hash)
	}
	return nil
}

var errMessageClosed = errors.New("the message is already closed")

func (m *layers) Write(p []byte) (int, error) {
	if m.finish == nil {
		return 0, errMessageClosed
	}
	return m.Writer.Write(p)
}

func (m *layers) Close() error {
	finish := m.finish
	if m.finish = nil; finish == nil {
		return errMessageClosed
	}
	for _, f := range slices.Backward(finish) {
		if err := f(); err != nil {
			return err
		}
	}
	return nil
}

// startEncryption writes the session key packets and starts the data packet.
func startEncryption(dst io.Writer, o EncryptOptions, chosen algorithms) (io.WriteCloser, error) {
	key := make([]byte, chosen.suite.Cipher.KeySize())
	rand.Read(key)
	for _, r := range o.To {
		if r.Key == nil {
			return nil, errors.New("a recipient has no key")
		}
		if err := librepgp.WrapSessionKey(dst, r.Key, chosen.suite.Cipher, chosen.v2, key); err != nil {
			return nil, fmt.Errorf("encrypt to %016X: %w", r.Key.KeyId, err)
		}
	}
	config := &packet.Config{
		DefaultCipher: chosen.suite.Cipher,
		// The highest count there is. Argon2 would shut out GnuPG.
		S2KConfig: &s2k.Config{S2KMode: s2k.IteratedSaltedS2K, Hash: crypto.SHA256, S2KCount: 65011712},
	}
	if chosen.v2 {
		config.AEADConfig = &packet.AEADConfig{DefaultMode: chosen.suite.Mode}
		config.S2KConfig = &s2k.Config{S2KMode: s2k.Argon2S2K}
	}
	if len(o.Password) > 0 {
		if err := packet.SerializeSymmetricKeyEncryptedAEADReuseKey(dst, key, o.Password, chosen.v2, config); err != nil {
			return nil, err
		}
	}
	if chosen.v2 {
		return packet.SerializeSymmetricallyEncrypted(dst, chosen.suite.Cipher, true, chosen.suite, key, config)
	}
	return symmetric.NewMDCWriter(dst, key)
}
