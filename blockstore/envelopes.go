package blockstore

import (
	"sync"

	"pgpfs/openpgp"
)

// envelopesAhead is how many session keys are wrapped before they are needed.
const envelopesAhead = 8

// envelopeSupply wraps session keys on another core while a program is busy
// between two saves. Each is handed out once, and only for the recipients
// that it was made for.
type envelopeSupply struct {
	mu         sync.Mutex
	recipients []openpgp.Recipient
	ready      []*openpgp.Envelope
	refilling  bool
}

func (v *Vault) envelopeFor(recipients []openpgp.Recipient) (*openpgp.Envelope, error) {
	s := &v.envelopes
	var envelope *openpgp.Envelope
	s.mu.Lock()
	if !sameRecipients(s.recipients, recipients) {
		s.recipients, s.ready = recipients, nil
	}
	if last := len(s.ready) - 1; last >= 0 {
		envelope, s.ready = s.ready[last], s.ready[:last]
	}
	if !s.refilling && len(s.ready) <= envelopesAhead/2 {
		s.refilling = true
		v.background.Go(v.refillEnvelopes)
	}
	s.mu.Unlock()
	if envelope != nil {
		return envelope, nil
	}
	return openpgp.Seal(recipients)
}

func (v *Vault) refillEnvelopes() {
	s := &v.envelopes
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.ready) < envelopesAhead && v.ctx.Err() == nil {
		recipients := s.recipients
		s.mu.Unlock()
		envelope, err := openpgp.Seal(recipients)
		s.mu.Lock()
		if err != nil { // the next save meets it too, and reports it
			break
		}
		if sameRecipients(s.recipients, recipients) {
			s.ready = append(s.ready, envelope)
		}
	}
	s.refilling = false
}
