package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
)

// Imported says what [Home.Import] did with one certificate.
type Imported struct {
	Key
	New     bool // the keyring did not have it
	Changed bool // it is new, or the keyring learnt something about it
	// KeptSecret says that the keyring has a secret in another form, usually under
	// another passphrase, and did not replace it.
	KeptSecret bool
}

// Import adds the keys, certificates and revocation certificates in r, binary or
// armored, to the keyring. A key that is already there is merged: it keeps its
// revocations, and its secrets keep their passphrase.
//
// If p has a passphrase, protected secrets must open with it, and unprotected
// ones are stored under it, even those that the keyring had already. Import may
// return both results and an error, which is about the keys that it left out.
func (h *Home) Import(r io.Reader, p Passphrase) ([]Imported, error) {
	data, err := io.ReadAll(io.LimitReader(r, cert.MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	file, err := cert.ParseFile(data)
	if err != nil {
		return nil, err
	}
	certs, err := h.applyRevocations(file)
	problems := append([]error{err}, file.Skipped...)
	var results []Imported
	for _, c := range certs {
		result, err := h.importKey(c, p)
		if problems = append(problems, err); err == nil {
			results = append(results, result)
		}
	}
	return results, errors.Join(problems...)
}

// applyRevocations returns the file's certificates, followed by those in the
// keyring that the file revokes.
func (h *Home) applyRevocations(file *cert.File) ([]*cert.Cert, error) {
	if len(file.Revocations) == 0 {
		return file.Certs, nil
	}
	stored, err := h.keyring.All()
	certs := file.Certs
	for _, revocation := range file.Revocations {
		before := len(certs)
		for _, c := range stored {
			if revoked, ok := c.Public().WithRevocation(revocation); ok {
				certs = append(certs, revoked)
			}
		}
		if len(certs) == before && err == nil {
			err = fault.Explain(ErrNoKey, "the revocation certificate is for a key that is not in the keyring: import that key first")
		}
	}
	return certs, err
}

func (h *Home) importKey(c *cert.Cert, p Passphrase) (Imported, error) {
	protect := c.HasSecret() && p.Get != nil
	if protect {
		if _, err := p.source().Unlock(c); err != nil {
			return Imported{}, err
		}
	}
	c = h.keyring.CheckRevokers(c) // so that false revocations are not stored
	kept := false
	old, now, err := h.keyring.Update(c.Fingerprint(), func(old *cert.Cert) (*cert.Cert, error) {
		if old == nil && !c.SelfSigned() && !c.HasSecret() && !c.Revoked() { // a secret may still open old messages
			return nil, fault.Explain(ErrUnusableKey, "key %s has no valid self-signature: export or copy it again", c)
		}
		merged, err := cmp.Or(old, c).Merge(c)
		if err != nil {
			return nil, err
		}
		kept = !merged.HasSecretsOf(c) && (!protect || old.Protected())
		if !protect || !merged.Exposed() {
			return merged, nil
		}
		// A stored secret is encrypted, not replaced: the file's copy may not open.
		chosen, err := p.Choose(fmt.Sprint("Passphrase for ", c))
		if err != nil {
			return nil, err
		}
		return merged.ProtectExposed(chosen)
	})
	if err != nil {
		return Imported{}, err
	}
	return Imported{Key: describeKey(h.keyring.CheckRevokers(now)), New: old == nil, Changed: old != now, KeptSecret: kept}, nil
}

// Export returns the armored certificate of who, or of the user's only key if
// who is empty.
func (h *Home) Export(ctx context.Context, who string) ([]byte, error) {
	c, err := h.keyring.ResolveOwn(who)
	if who != "" {
		c, err = h.keyring.Resolve(ctx, who)
	}
	if err != nil {
		return nil, err
	}
	return c.Armor(), nil
}

// ExportSecret returns one of the user's keys, armored and protected as it is
// stored. If p has a passphrase, it first checks that the key opens with it.
func (h *Home) ExportSecret(who string, p Passphrase) ([]byte, error) {
	c, err := h.keyring.ResolveOwn(who)
	if err == nil && p.Get != nil {
		_, err = p.source().Unlock(c)
	}
	if err != nil {
		return nil, err
	}
	return c.SecretArmor(), nil
}
