package plain

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/roster"
	"pgpfs/openpgp"
)

// A view shows the recipients of all of a folder's lists as its members. It
// implements [roster.View].
type view struct {
	roster.Owners
	folder   *Folder
	members  []roster.Member
	certs    []*cert.Cert // in the order of members
	warnings []roster.Finding
}

// newView resolves every line of the folder's lists. A line that cannot be
// resolved is a warning here, and an error when a file is to be written under it.
func (f *Folder) newView(ctx context.Context, ring keyring.Store) *view {
	v := &view{Owners: roster.Owners{}, folder: f}
	own, _ := ring.Own() // without these, nobody is marked as the user
	inAgent, _ := f.secrets.Agent().ListSecret(ctx)
	for _, list := range f.lists {
		for i := range list.Recipients {
			keys, err := f.resolver.line(ctx, &list.Recipients[i])
			if err != nil {
				v.warnings = append(v.warnings, roster.Finding{Detail: fault.FirstLine(f.unwritable(string(list.Dir), err))})
			}
			for _, k := range keys {
				if slices.ContainsFunc(v.certs, keyring.SameAs(k.cert)) {
					continue
				}
				m := roster.Describe(k.cert, "")
				m.Self = slices.ContainsFunc(own, keyring.SameAs(k.cert)) ||
					slices.ContainsFunc(inAgent, func(k gnupg.Key) bool { return k.Fingerprint == m.Fingerprint })
				v.members, v.certs = append(v.members, m), append(v.certs, k.cert)
				v.Add(m, k.cert, false)
				if k.partial() {
					v.warnings = append(v.warnings, roster.Finding{Detail: fmt.Sprintf(
						"%q in %s is no group in gpg.conf, and stands for %s only as a part of that name; if that is not whom you mean, write a fingerprint there",
						k.name, f.listPath(string(list.Dir)), m)})
				}
			}
		}
	}
	return v
}

func (v *view) Summary() roster.Summary {
	return roster.Summary{Plain: true, AllowUnsigned: true, Members: v.members}
}

func (v *view) Recipients(dir string) ([]openpgp.Recipient, error) { return v.folder.recipientsIn(dir) }

func (v *view) NameKeys() [][]byte { return nil }

func (v *view) Findings(now time.Time) []roster.Finding {
	var keys []roster.MemberKeys
	for _, c := range v.certs {
		keys = append(keys, roster.ChooseKeys(c, nil))
	}
	return append(roster.KeyFindings(keys, v.folder.location.Name(), true, now), v.warnings...)
}

func (v *view) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	return roster.VerifierAmong(v.certs, sig)
}
