package roster

import (
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/openpgp"
)

// expiryNotice is how long before a key expires the warnings begin.
const expiryNotice = 30 * 24 * time.Hour

// MemberKeys are the keys that files are encrypted to for one member.
type MemberKeys struct {
	Cert     *cert.Cert
	Key      *packet.PublicKey // nil if it is revoked or there is none
	Delegate *cert.Cert        // may be nil

	// revokedLocally says that the user's keyring has a revocation which the log lacks.
	revokedLocally bool
	revokerWarning string // about a revocation that cannot be checked
}

// ChooseKeys picks the encryption key of c, which is the log's copy of a
// certificate, so that all members choose the same key. If a copy in known
// revokes that key, it chooses from the two copies merged.
func ChooseKeys(c *cert.Cert, known []*cert.Cert) MemberKeys {
	merged := keyring.Merged(c, known).Public()
	k := MemberKeys{Cert: c.WithRevokers(known), revokerWarning: merged.RevokerWarning()}
	k.Key, _ = k.Cert.EncryptionKey(time.Now())
	if k.Key != nil && (merged.Revoked() || merged.KeyRevoked(k.Key)) {
		k = ChooseKeys(merged, nil)
		k.revokedLocally = true
	}
	return k
}

// CheckEncryptable refuses a certificate that a vault could not encrypt to: it has
// no valid encryption key, or none that a membership log keeps.
func CheckEncryptable(c *cert.Cert) error {
	if _, err := c.EncryptionKey(time.Now()); err != nil {
		return fault.FromCert(err)
	}
	logged, err := c.Logged()
	if err != nil {
		return fault.FromCert(err)
	}
	if _, err := logged.EncryptionKey(time.Now()); err != nil {
		return fault.Explain(fault.ErrUnusableKey, "key %s is not usable in a vault: earlier releases of pgpfs could not encrypt to it, "+
			"since it needs a version 5 subkey or an outdated form of self-signature\n"+
			"give it an ordinary subkey with 'gpg --quick-add-key %s cv25519 encr', or use a key from 'pgpfs key generate'", c, c.Fingerprint())
	}
	return nil
}

// Recipients returns the member's key and their delegate's, if they have them.
func (k MemberKeys) Recipients() []openpgp.Recipient {
	if k.Key == nil {
		return nil
	}
	to := []openpgp.Recipient{{Key: k.Key, SEIPDv2: k.Cert.SEIPDv2()}}
	if k.Delegate != nil {
		if key, _ := k.Delegate.EncryptionKey(time.Now()); key != nil {
			to = append(to, openpgp.Recipient{Key: key, SEIPDv2: k.Cert.SEIPDv2()})
		}
	}
	return to
}

// AddRecipients appends those of more that to lacks.
func AddRecipients(to []openpgp.Recipient, more ...openpgp.Recipient) []openpgp.Recipient {
	for _, m := range more {
		if !slices.ContainsFunc(to, func(have openpgp.Recipient) bool { return slices.Equal(have.Key.Fingerprint, m.Key.Fingerprint) }) {
			to = append(to, m)
		}
	}
	return to
}

// KeyFindings warns of each member whose key is revoked, expired or about to
// expire. The advice is for the vault or plain folder in dir.
func KeyFindings(members []MemberKeys, dir string, plain bool, now time.Time) (found []Finding) {
	for _, k := range members {
		if f := k.finding(dir, plain, now); f.Detail != "" {
			found = append(found, f)
		}
		if k.revokerWarning != "" {
			found = append(found, Finding{Detail: k.revokerWarning})
		}
	}
	return found
}

func (k MemberKeys) finding(dir string, plain bool, now time.Time) Finding {
	expires := k.Cert.Expires()
	day := expires.UTC().Format(time.DateOnly)
	renew := "have it renewed ('pgpfs key extend' or 'gpg --quick-set-expire') and exported, then run"
	update, remove := Command("member add", dir, "CERTIFICATE"), Command("member remove", dir, k.Cert.Fingerprint())
	if plain {
		update, remove = "gpg --import CERTIFICATE", Command("trust", dir)
	}
	switch {
	case k.Cert.Revoked() && plain:
		return Finding{Detail: fmt.Sprintf("the key of %s is revoked, so nothing new is encrypted to it; take it out of .gpg-id, then run", k.Cert), Fix: remove}
	case k.Cert.Revoked():
		return Finding{Detail: fmt.Sprintf("the key of %s is revoked, so nothing new is encrypted to it, "+
			"but it still opens old files and signs as a member until another member runs", k.Cert), Fix: remove}
	case k.revokedLocally:
		return Finding{Detail: fmt.Sprintf("your keyring revokes the subkey of %s that other members still encrypt to; to tell them, run", k.Cert),
			Fix: Command("member add", dir, k.Cert.Fingerprint())}
	case k.Key == nil:
		return Finding{Detail: fmt.Sprintf("the encryption subkey of %s is revoked or missing, so they cannot read new files; "+
			"get a certificate with a new one, then run", k.Cert), Fix: update}
	case expires.IsZero() || expires.Sub(now) > expiryNotice:
		return Finding{}
	case now.Before(expires):
		return Finding{Detail: fmt.Sprintf("the key of %s expires on %s; %s", k.Cert, day, renew), Fix: update}
	}
	return Finding{Detail: fmt.Sprintf("the key of %s expired on %s, and files are still encrypted to it; %s", k.Cert, day, renew), Fix: update}
}
