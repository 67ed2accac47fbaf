package message

import (
	"context"
	"sync"

	"pgpfs/blockstore/internal/members"
	"pgpfs/openpgp"
)

// Each time the supply runs low it is refilled to one more than before, up to
// maxEnvelopes. So a long series of saves seldom has to start a goroutine, and a
// single save wastes little work.
const (
	minEnvelopes = 4
	maxEnvelopes = 64
)

// envelopeSupply wraps session keys on another core while a program is busy
// between two saves. Each is handed out once, and only for the recipients
// that it was made for.
type envelopeSupply struct {
	refills sync.WaitGroup

	mu         sync.Mutex
	recipients []openpgp.Recipient
	ready      []*openpgp.Envelope
	depth      int // how many should be ready
	refilling  bool
}

func (s *envelopeSupply) take(ctx context.Context, recipients []openpgp.Recipient) (*openpgp.Envelope, error) {
	var envelope *openpgp.Envelope
	s.mu.Lock()
	if !members.SameRecipients(s.recipients, recipients) {
		s.recipients, s.ready, s.depth = recipients, nil, minEnvelopes
	}
	if last := len(s.ready) - 1; last >= 0 {
		envelope, s.ready = s.ready[last], s.ready[:last]
	}
	if !s.refilling && len(s.ready) <= s.depth/2 {
		s.refilling, s.depth = true, min(s.depth+1, maxEnvelopes)
		s.refills.Go(func() { s.refill(ctx) })
	}
	s.mu.Unlock()
	if envelope != nil {
		return envelope, nil
	}
	return openpgp.Seal(recipients)
}

func (s *envelopeSupply) refill(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.ready) < s.depth && ctx.Err() == nil {
		recipients := s.recipients
		s.mu.Unlock()
		envelope, err := openpgp.Seal(recipients)
		s.mu.Lock()
		if err != nil { // the next save meets it too, and reports it
			break
		}
		if members.SameRecipients(s.recipients, recipients) {
			s.ready = append(s.ready, envelope)
		}
	}
	s.refilling = false
}
