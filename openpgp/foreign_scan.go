package openpgp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/dearmor"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/symmetric"
)

// maxSessionPacket is twice what RSA-16384 or ML-KEM-1024 needs.
const maxSessionPacket = 4 << 10

var errNotEncrypted = fault.Unsupportedf("the data is not encrypted")

// outerPackets is the unencrypted part of an encrypted message (RFC 9580, section 10.3).
type outerPackets struct {
	recipients []recipientPacket
	passwords  []*symmetric.PasswordPacket
	// skippedPassword and skippedRecipient say why the first unusable packet
	// of each kind was skipped.
	skippedPassword, skippedRecipient error

	data *symmetric.Data
	rest *packets.Reader
	note func(packets.Note)
}

type recipientPacket struct {
	packets.Recipient
	body []byte
}

// scan reads up to the start of the encrypted data. note may be nil.
func scan(src io.Reader, note func(packets.Note)) (*outerPackets, error) {
	binary, err := dearmor.NewReader(src)
	if err != nil {
		return nil, err
	}
	if note == nil {
		note = func(packets.Note) {}
	}
	m := &outerPackets{rest: packets.NewReader(binary), note: note}
	for m.data == nil {
		tag, err := m.rest.Next()
		switch {
		case errors.Is(err, io.EOF):
			err = corruptf("it ends before any encrypted data")
		case err != nil:
		case tag.Ignorable():
			note(packets.Note{Tag: tag})
		case tag == packets.PublicKeySession:
			err = m.addRecipient()
		case tag == packets.PasswordSession:
			err = m.addPassword()
		case tag == packets.Protected, tag == packets.LibreAEAD, tag == packets.Unprotected:
			err = m.startData(tag)
		case len(m.recipients)+len(m.passwords) > 0:
			err = corruptf("a %v packet where the encrypted data belongs", tag)
		case tag == packets.Literal, tag == packets.Compressed, tag == packets.OnePass, tag == packets.Signature:
			err = errNotEncrypted
		default:
			err = corruptf("it starts with a %v packet, so it is no message", tag)
		}
		if err != nil {
			return nil, err
		}
	}
	return m, nil
}

func (m *outerPackets) addRecipient() error {
	body, err := m.rest.Body(maxSessionPacket)
	if err != nil {
		return err
	}
	r, ok := packets.ParseRecipient(body)
	if !ok {
		m.note(packets.Note{Tag: packets.PublicKeySession, Detail: "of an unknown form"})
		m.skippedRecipient = cmp.Or(m.skippedRecipient, fault.Unsupportedf("a session key packet of an unknown form"))
		return nil
	}
	name, _ := algorithm.PublicKeyName(r.Algorithm)
	detail := fmt.Sprintf("version %d, %s", r.Version, name)
	if r.KeyID == 0 {
		detail += ", hidden"
	}
	m.note(packets.Note{Tag: packets.PublicKeySession, KeyID: r.KeyID, Detail: detail})
	m.recipients = append(m.recipients, recipientPacket{r, body})
	return nil
}

func (m *outerPackets) addPassword() error {
	body, err := m.rest.Body(maxSessionPacket)
	if err != nil {
		return err
	}
	password, err := symmetric.ParsePasswordPacket(body)
	if err != nil {
		m.note(packets.Note{Tag: packets.PasswordSession, Detail: err.Error()})
		m.skippedPassword = cmp.Or(m.skippedPassword, err)
		return nil
	}
	m.note(packets.Note{Tag: packets.PasswordSession, Detail: password.String()})
	m.passwords = append(m.passwords, password)
	return nil
}

func (m *outerPackets) startData(tag packets.Tag) (err error) {
	if m.data, err = symmetric.ParseData(tag, m.rest); err != nil {
		m.note(packets.Note{Tag: tag})
		return err
	}
	m.note(packets.Note{Tag: tag, Detail: m.data.String()})
	m.recipients = slices.DeleteFunc(m.recipients, func(r recipientPacket) bool { return !m.data.AcceptsVersion(r.Version) })
	m.passwords = slices.DeleteFunc(m.passwords, func(p *symmetric.PasswordPacket) bool { return !m.data.AcceptsVersion(p.Version) })
	return nil
}

// finish checks that only ignorable packets follow the encrypted data.
func (m *outerPackets) finish() error {
	for {
		tag, err := m.rest.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case !tag.Ignorable():
			return corruptf("a %v packet follows the end of the message", tag)
		}
		m.note(packets.Note{Tag: tag})
	}
}
