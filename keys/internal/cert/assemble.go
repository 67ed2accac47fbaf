package cert

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/keypacket"
)

const (
	// maxParts bounds the user IDs, subkeys and self-signatures of one
	// certificate, and with them the time spent verifying it.
	maxParts = 2000
	// maxSearch bounds the bytes that are hashed to find where stray signatures
	// belong. Verifying one counts as verifyCost bytes.
	maxSearch  = 2 * maxParts * verifyCost
	verifyCost = 32 << 10
)

// assemble builds a certificate from its packets (RFC 9580, 10.1), under the
// rules of [ParseLogged] if logged is set. It also returns the revocations among
// them that are not this key's.
//
// It first takes the ordinary self-signatures that follow their subject, and then
// looks at the rest, the strays, once all subjects are known.
func assemble(packets []*packet.OpaquePacket, logged bool) (c *Cert, otherRevocations [][]byte, err error) {
	c = &Cert{logged: logged}
	if c.primary, err = c.parseKey(packets[0]); err != nil {
		return nil, nil, err
	}
	var strays []signature
	for parts := 0; len(packets) > 0; parts++ {
		var group []*packet.OpaquePacket
		group, packets = cutBefore(packets, isComponent)
		about, err := c.addComponent(group)
		if err != nil {
			return nil, nil, err
		}
		for _, p := range group[1:] {
			sig, ok := parseSignature(p.Contents)
			if !ok || parts > maxParts {
				continue
			}
			own := sig.mayBeBy(c.primary.public)
			if own && sig.Version == c.primary.public.Version && (!logged || !sig.beyondLog) {
				if parts++; c.attach(sig, about) {
					continue
				}
			}
			if own || revokesKey(sig.SigType) {
				strays = append(strays, sig)
			}
		}
		if parts > maxParts {
			return nil, nil, fmt.Errorf("key %s has more than %d user IDs, subkeys and self-signatures", c.Fingerprint(), maxParts)
		}
	}
	otherRevocations = c.placeStrays(strays)
	c.userIDs = slices.DeleteFunc(c.userIDs, func(u userID) bool { return u.unsigned() })
	c.unsupported = slices.DeleteFunc(c.unsupported, func(k key) bool { return k.unsigned() && k.secret == nil })
	return c, otherRevocations, nil
}

// addComponent adds the user ID or subkey that group starts with, if any.
func (c *Cert) addComponent(group []*packet.OpaquePacket) (subject, error) {
	switch head := group[0]; head.Tag {
	case tagUserID:
		return subject{userID: c.addUserID(userID{name: string(head.Contents)})}, nil
	case tagPublicSubkey, tagSecretSubkey:
		k, err := c.parseKey(head)
		switch {
		case err == nil:
			return subject{subkey: addKey(&c.subkeys, k)}, nil
		case k.public != nil && k.public.Version != librePGPVersion:
			// The secret is unreadable. That is no error for version 5, which earlier
			// releases stored without looking at it.
			return subject{}, err
		}
		return subject{subkey: c.addUnsupported(group)}, nil
	}
	return subject{}, nil
}

// parseKey returns the public half even when it fails on the secret one.
func (c *Cert) parseKey(p *packet.OpaquePacket) (key, error) {
	public, err := keypacket.ParsePublic(p.Contents, !isPrimary(p))
	if err != nil {
		return key{}, unreadableKeyError(p.Contents, err)
	}
	if c.logged && public.Version == librePGPVersion {
		return key{}, fmt.Errorf("key %X is of version 5", public.Fingerprint)
	}
	body, err := bodyOf(public)
	if err != nil || !bytes.HasPrefix(p.Contents, body) {
		return key{}, errDamaged
	}
	k := key{public: public, body: body}
	if p.Tag == tagPublicKey || p.Tag == tagPublicSubkey {
		return k, nil
	}
	if k.secret, err = parseSecret(p, k); err == nil && c.logged && k.secret != nil && k.secret.unusual != nil {
		err = errDamaged
	}
	if err != nil {
		return k, fmt.Errorf("cannot read secret key %X: %w", public.Fingerprint, err)
	}
	return k, nil
}

// placeStrays finds the subjects of signatures that are out of order, of an old
// version, or by a designated revoker. It returns the revocations that have none.
func (c *Cert) placeStrays(strays []signature) (otherRevocations [][]byte) {
	// Revocations come last, since any of the others may designate their issuer.
	slices.SortStableFunc(strays, func(a, b signature) int { return preferTrue(!revokesKey(a.SigType), !revokesKey(b.SigType)) })
	budget := maxSearch
	for _, sig := range strays {
		if !c.place(sig, &budget) && revokesKey(sig.SigType) {
			otherRevocations = append(otherRevocations, sig.body)
		}
	}
	return otherRevocations
}

// place tries sig on each subject, and takes the work from budget.
func (c *Cert) place(sig signature, budget *int) bool {
	if *budget < 0 || c.logged && !revokesKey(sig.SigType) {
		return false
	}
	sig.beyondLog = sig.beyondLog || c.logged || sig.Version != c.primary.public.Version
	for _, about := range c.subjects(sig.SigType) {
		lists, data := c.signedData(&sig, about)
		if *budget -= len(data) + len(sig.HashSuffix); *budget < 0 {
			return false
		}
		if lists == nil || !sig.mayCover(data) {
			continue
		}
		*budget -= verifyCost
		if sig.mayBeBy(c.primary.public) && c.attach(sig, about) {
			return true
		}
		if revokesKey(sig.SigType) && len(c.revokersOf(&sig)) > 0 {
			sig.beyondLog = true
			lists.add(signatures{unverified: []signature{sig}})
			return true
		}
	}
	return false
}

// subjects lists what a signature of this type may be about.
func (c *Cert) subjects(kind packet.SignatureType) (all []subject) {
	switch kind {
	case packet.SigTypeDirectSignature, packet.SigTypeKeyRevocation:
		all = append(all, subject{})
	case packet.SigTypeSubkeyBinding, packet.SigTypeSubkeyRevocation:
		for _, keys := range [][]key{c.subkeys, c.unsupported} {
			for i := range keys {
				all = append(all, subject{subkey: &keys[i]})
			}
		}
	default:
		for i := range c.userIDs {
			all = append(all, subject{userID: &c.userIDs[i]})
		}
	}
	return all
}

// WithRevocation applies one of [File.Revocations], if it is for this key or one
// of its subkeys. One by a designated revoker awaits [Cert.WithRevokers].
func (c *Cert) WithRevocation(body []byte) (*Cert, bool) {
	sig, ok := parseSignature(body)
	if !ok || !revokesKey(sig.SigType) {
		return c, false
	}
	revoked := c.clone()
	ordinary := !sig.beyondLog && sig.Version == c.primary.public.Version && sig.mayBeBy(c.primary.public)
	if ordinary && revoked.attach(sig, subject{}) || revoked.place(sig, new(maxSearch)) {
		return revoked, true
	}
	return c, false
}
