package openpgp

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/layout"
	"pgpfs/openpgp/internal/librepgp"
	"pgpfs/openpgp/internal/seipd"
)

// Envelope is a fresh session key, wrapped for its recipients. It serves one
// [Writer], and can be made ahead of time.
type Envelope struct {
	key     []byte
	wrapped []layout.Wrapped
	v2      bool
	used    atomic.Bool
}

// Seal makes an envelope for 1 to 1,024 recipients. The message will use
// version 2 encrypted data (AES-256-GCM) if all of them can read that, and
// otherwise version 1 (AES-256 with an MDC).
func Seal(to []Recipient) (*Envelope, error) {
	if len(to) == 0 {
		return nil, errors.New("no recipients to encrypt to")
	}
	env := &Envelope{key: make([]byte, seipd.KeyLen), v2: allTakeV2(to)}
	rand.Read(env.key)
	var err error
	if env.wrapped, err = wrapForMissing(nil, to, env.key, env.v2); err != nil {
		return nil, err
	}
	return env, nil
}

func allTakeV2(to []Recipient) bool {
	return !slices.ContainsFunc(to, func(r Recipient) bool {
		// RFC 9580, section 5.1.4 forbids ElGamal in a version 6 packet.
		return !r.SEIPDv2 || r.Key != nil && r.Key.PubKeyAlgo == packet.PubKeyAlgoElGamal
	})
}

// wrapForMissing wraps key for each recipient that have lacks, and returns have
// with those packets added.
func wrapForMissing(have []layout.Wrapped, to []Recipient, key []byte, v2 bool) ([]layout.Wrapped, error) {
	have = slices.Clip(have)
	for _, r := range to {
		if r.Key == nil {
			return nil, errors.New("a recipient has no key")
		}
		if slices.ContainsFunc(have, func(w layout.Wrapped) bool { return w.KeyID == r.Key.KeyId }) {
			continue
		}
		if len(have) == layout.MaxRecipients {
			return nil, fmt.Errorf("%w: more than %d recipients", ErrLimit, layout.MaxRecipients)
		}
		var raw bytes.Buffer
		if err := librepgp.WrapSessionKey(&raw, r.Key, packet.CipherAES256, v2, key); err != nil {
			return nil, fmt.Errorf("encrypt to key %016X: %w", r.Key.KeyId, err)
		}
		have = append(have, layout.Wrapped{Raw: raw.Bytes(), KeyID: r.Key.KeyId})
	}
	return have, nil
}

// encodeHeader returns the markers and wrapped keys that start a message.
func encodeHeader(hint layout.Hint, wrapped []layout.Wrapped) []byte {
	raw := hint.AppendMarkers(make([]byte, 0, 256))
	for _, w := range wrapped {
		raw = append(raw, w.Raw...)
	}
	return raw
}

func generationOf(n int) uint8 { return uint8(uint(n) % layout.Generations) }
