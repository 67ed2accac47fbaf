package openpgp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"pgpfs/openpgp/internal/dearmor"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/symmetric"
)

// maxSessionPacket is twice what RSA-16384 or ML-KEM-1024 needs.
const maxSessionPacket = 4 << 10

var errNotEncrypted = fault.Unsupportedf("the data is not encrypted")

// outerPackets is the clear part of an encrypted message (RFC 9580, section 10.3).
type outerPackets struct {
	recipients []recipientPacket
	locks      []*symmetric.Lock
	// badLock and badRecipient say why the first such packet was skipped.
	badLock, badRecipient error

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
			err = m.addLock()
		case tag == packets.Protected, tag == packets.LibreAEAD, tag == packets.Unprotected:
			err = m.startData(tag)
		case len(m.recipients)+len(m.locks) > 0:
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
		m.badRecipient = cmp.Or(m.badRecipient, fault.Unsupportedf("a session key packet of an unknown form"))
		return nil
	}
	algorithm, _ := packets.PublicKeyName(r.Algorithm)
	detail := fmt.Sprintf("version %d, %s", r.Version, algorithm)
	if r.KeyID == 0 {
		detail += ", hidden"
	}
	m.note(packets.Note{Tag: packets.PublicKeySession, KeyID: r.KeyID, Detail: detail})
	m.recipients = append(m.recipients, recipientPacket{r, body})
	return nil
}

func (m *outerPackets) addLock() error {
	body, err := m.rest.Body(maxSessionPacket)
	if err != nil {
		return err
	}
	lock, err := symmetric.ParseLock(body)
	if err != nil {
		m.note(packets.Note{Tag: packets.PasswordSession, Detail: err.Error()})
		m.badLock = cmp.Or(m.badLock, err)
		return nil
	}
	m.note(packets.Note{Tag: packets.PasswordSession, Detail: lock.String()})
	m.locks = append(m.locks, lock)
	return nil
}

func (m *outerPackets) startData(tag packets.Tag) (err error) {
	if m.data, err = symmetric.ParseData(tag, m.rest); err != nil {
		m.note(packets.Note{Tag: tag})
		return err
	}
	m.note(packets.Note{Tag: tag, Detail: m.data.String()})
	m.recipients = slices.DeleteFunc(m.recipients, func(r recipientPacket) bool { return !m.data.Takes(r.Version) })
	m.locks = slices.DeleteFunc(m.locks, func(l *symmetric.Lock) bool { return !m.data.Takes(l.Version) })
	return nil
}

// finish checks that nothing with a meaning follows the encrypted data.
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
