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

// An assembler adds packets to a certificate that nobody else can see yet.
type assembler struct {
	*Cert
	budget int // what is left of maxSearch
}

// assemble builds a certificate from its packets (RFC 9580, 10.1), under the
// rules of [ParseLogged] if logged is set. It also returns the revocations among
// them that are not this key's.
//
// It first takes the ordinary self-signatures that follow their subject, and then
// looks at the rest, the strays, once all subjects are known.
func assemble(packets []*packet.OpaquePacket, logged bool) (_ *Cert, otherRevocations [][]byte, err error) {
	a := &assembler{&Cert{logged: logged}, maxSearch}
	if a.primary, err = a.parseKey(packets[0]); err != nil {
		return nil, nil, err
	}
	var strays []signature
	for parts := 0; len(packets) > 0; parts++ {
		var group []*packet.OpaquePacket
		group, packets = cutBefore(packets, isComponent)
		about, err := a.addComponent(group)
		if err != nil {
			return nil, nil, err
		}
		for _, p := range group[1:] {
			sig, ok := parseSignature(p.Contents)
			if !ok || parts > maxParts {
				continue
			}
			own := sig.mayBeBy(a.primary.public)
			if own && sig.Version == a.primary.public.Version && (!logged || !sig.beyondLog) {
				if parts++; a.attach(sig, about) {
					continue
				}
			}
			if own || revokesKey(sig.SigType) {
				strays = append(strays, sig)
			}
		}
		if parts > maxParts {
			return nil, nil, fmt.Errorf("key %s has more than %d user IDs, subkeys and self-signatures", a.Fingerprint(), maxParts)
		}
	}
	otherRevocations = a.placeStrays(strays)
	a.userIDs = slices.DeleteFunc(a.userIDs, func(u userID) bool { return u.unsigned() })
	a.unsupported = slices.DeleteFunc(a.unsupported, func(k key) bool { return k.unsigned() && k.secret == nil })
	return a.Cert, otherRevocations, nil
}

// addComponent adds the user ID or subkey that group starts with, if any.
func (a *assembler) addComponent(group []*packet.OpaquePacket) (subject, error) {
	switch head := group[0]; head.Tag {
	case tagUserID:
		return subject{userID: a.addUserID(userID{name: string(head.Contents)})}, nil
	case tagPublicSubkey, tagSecretSubkey:
		k, err := a.parseKey(head)
		switch {
		case err == nil:
			return subject{subkey: addKey(&a.subkeys, k)}, nil
		case k.public != nil && k.public.Version != librePGPVersion:
			// The secret is unreadable. That is no error for version 5, which earlier
			// releases stored without looking at it.
			return subject{}, err
		}
		return subject{subkey: a.addUnsupported(group)}, nil
	}
	return subject{}, nil
}

// parseKey returns the public half even when it fails on the secret one.
func (a *assembler) parseKey(p *packet.OpaquePacket) (key, error) {
	public, err := keypacket.ParsePublic(p.Contents, !isPrimary(p))
	if err != nil {
		return key{}, unreadableKeyError(p.Contents, err)
	}
	if a.logged && public.Version == librePGPVersion {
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
	if k.secret, err = parseSecret(p, k); err == nil && a.logged && k.secret != nil && k.secret.unusual != nil {
		err = errDamaged
	}
	if err != nil {
		return k, fmt.Errorf("cannot read secret key %X: %w", public.Fingerprint, err)
	}
	return k, nil
}

// placeStrays finds the subjects of signatures that are out of order, of an old
// version, or by a designated revoker. It returns the revocations that have none.
func (a *assembler) placeStrays(strays []signature) (otherRevocations [][]byte) {
	// Revocations come last, since any of the others may designate their issuer.
	slices.SortStableFunc(strays, func(x, y signature) int { return preferTrue(!revokesKey(x.SigType), !revokesKey(y.SigType)) })
	for _, sig := range strays {
		if !a.place(sig) && revokesKey(sig.SigType) {
			otherRevocations = append(otherRevocations, sig.body)
		}
	}
	return otherRevocations
}

// place tries sig on each subject, and takes the work from the budget.
func (a *assembler) place(sig signature) bool {
	if a.budget < 0 || a.logged && !revokesKey(sig.SigType) {
		return false
	}
	sig.beyondLog = sig.beyondLog || a.logged || sig.Version != a.primary.public.Version
	for _, about := range a.subjects(sig.SigType) {
		lists, data := a.signedData(&sig, about)
		if a.budget -= len(data) + len(sig.HashSuffix); a.budget < 0 {
			return false
		}
		if lists == nil || !sig.mayCover(data) {
			continue
		}
		a.budget -= verifyCost
		if sig.mayBeBy(a.primary.public) && a.attach(sig, about) {
			return true
		}
		if revokesKey(sig.SigType) && len(a.revokersOf(&sig)) > 0 {
			sig.beyondLog = true
			lists.add(signatures{unverified: []signature{sig}})
			return true
		}
	}
	return false
}

// subjects lists what a signature of this type may be about.
func (a *assembler) subjects(kind packet.SignatureType) (all []subject) {
	switch kind {
	case packet.SigTypeDirectSignature, packet.SigTypeKeyRevocation:
		all = append(all, subject{})
	case packet.SigTypeSubkeyBinding, packet.SigTypeSubkeyRevocation:
		for _, keys := range [][]key{a.subkeys, a.unsupported} {
			for i := range keys {
				all = append(all, subject{subkey: &keys[i]})
			}
		}
	default:
		for i := range a.userIDs {
			all = append(all, subject{userID: &a.userIDs[i]})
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
	revoked := &assembler{c.clone(), maxSearch}
	ordinary := !sig.beyondLog && sig.Version == c.primary.public.Version && sig.mayBeBy(c.primary.public)
	if ordinary && revoked.attach(sig, subject{}) || revoked.place(sig) {
		return revoked.Cert, true
	}
	return c, false
}
