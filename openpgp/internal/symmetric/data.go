package symmetric

import (
	"fmt"
	"io"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// Format is a kind of encrypted data packet.
type Format int

// The formats that protect integrity.
const (
	SEIPDv1   Format = iota // CFB and a SHA-1 digest at the end: RFC 9580, section 5.13.1
	SEIPDv2                 // AEAD chunks: section 5.13.2
	LibreAEAD               // AEAD chunks: LibrePGP's packet 20
)

// Data is an encrypted data packet whose clear header has been read.
type Data struct {
	Format Format
	// Unverified has the methods ignore the MDC and the tags, and decrypt up to a cut.
	Unverified bool
	body       io.Reader

	// For AEAD:
	cipher    Cipher
	mode      Mode
	chunkSize int64
	header    []byte // the associated data of every chunk
	salt      []byte // the first nonce, for LibreAEAD
}

// ParseData reads the header of a packet of one of the three encrypted types.
func ParseData(tag packets.Tag, body io.Reader) (*Data, error) {
	if tag == packets.Unprotected {
		return nil, fault.Unsupportedf("the data has no integrity protection (no MDC), so a change to it would go unnoticed; " +
			"if you trust it, decrypt it with gpg --ignore-mdc-error")
	}
	d := &Data{body: body, header: []byte{0xc0 | byte(tag), 0, 0, 0, 0}}
	if err := packets.ReadFull(body, d.header[1:2]); err != nil {
		return nil, err
	}
	maxChunkOctet := byte(16)
	switch version := d.header[1]; {
	case tag == packets.Protected && version == 1:
		return d, nil
	case tag == packets.Protected && version == 2:
		d.Format = SEIPDv2
	case tag == packets.LibreAEAD && version == 1:
		d.Format, maxChunkOctet = LibreAEAD, 56
	default:
		return nil, fault.Unsupportedf("%v of version %d", tag, version)
	}
	if err := packets.ReadFull(body, d.header[2:]); err != nil {
		return nil, err
	}
	d.cipher, d.mode = Cipher(d.header[2]), Mode(d.header[3])
	if err := d.mode.check(d.cipher); err != nil {
		return nil, err
	}
	if d.header[4] > maxChunkOctet {
		return nil, fault.Corruptf("invalid chunk size")
	}
	d.chunkSize = 64 << d.header[4]
	if d.salt = make([]byte, 32); d.Format == LibreAEAD {
		d.salt = d.salt[:d.mode.nonceSize()]
	}
	return d, packets.ReadFull(body, d.salt)
}

func (d *Data) String() string {
	if d.Format == SEIPDv1 {
		return "version 1, CFB with MDC"
	}
	return fmt.Sprintf("version %d, %v-%v, chunks of %s", d.header[1], d.cipher, d.mode, formatSize(d.chunkSize))
}

// AcceptsVersion reports whether a session key packet of this version may go
// with d. The others must be discarded (RFC 9580, section 10.3.2.1), so that one
// key is never used with two formats.
func (d *Data) AcceptsVersion(version byte) bool {
	switch d.Format {
	case SEIPDv2:
		return version == 6
	case LibreAEAD:
		return version <= 5
	default:
		return version <= 4
	}
}

// Decrypt returns the plaintext; it or [Data.CheckKey] can be called once.
// For [SEIPDv1] nothing is authentic until the reader returns io.EOF.
func (d *Data) Decrypt(key SessionKey) (io.Reader, error) {
	switch {
	case d.Format != SEIPDv1:
		return d.newChunkReader(key.Key)
	case d.Unverified:
		return newUnverifiedCFB(d.body, key)
	}
	return newMDCReader(d.body, key)
}

// CheckKey reads as much as it takes to show that key is right and that the start
// of the plaintext is safe to parse: one chunk, or all of a [SEIPDv1] packet.
//
// It ignores that format's two check octets, which would let whoever can change
// the file learn plaintext (section 13.4).
func (d *Data) CheckKey(key SessionKey) error {
	plain, err := d.Decrypt(key)
	if err != nil {
		return err
	}
	if d.Format == SEIPDv1 && !d.Unverified {
		_, err = io.Copy(io.Discard, plain)
	} else {
		_, err = packets.Fill(plain, make([]byte, 1))
	}
	return err
}

// A pieceReader is an io.Reader over a function that decrypts a piece at a time.
type pieceReader struct {
	next   func() ([]byte, error) // returns io.EOF together with the last piece
	unread []byte
	err    error
}

func (r *pieceReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.unread, r.err = r.next()
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
