package members

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

// SameRecipients reports whether messages for a and for b would be encrypted alike.
func SameRecipients(a, b []openpgp.Recipient) bool {
	return slices.EqualFunc(a, b, func(x, y openpgp.Recipient) bool {
		return x.SEIPDv2 == y.SEIPDv2 && slices.Equal(x.Key.Fingerprint, y.Key.Fingerprint)
	})
}

// Compare returns the key IDs that a message lacks, and those that it should not have.
func Compare(header openpgp.Header, want []openpgp.Recipient) (missing, surplus []uint64) {
	surplus = slices.Clone(header.Recipients)
	for _, r := range want {
		if i := slices.Index(surplus, r.Key.KeyId); i >= 0 {
			surplus = slices.Delete(surplus, i, i+1)
		} else {
			missing = append(missing, r.Key.KeyId)
		}
	}
	return missing, surplus
}

// Staleness says how the recipients of an entry's message differ from those that
// roster calls for. It is empty if they do not, or the message is another program's.
func Staleness(roster *keys.Roster, e Entry, header openpgp.Header) string {
	want, err := roster.Recipients(e.StoredDir())
	if err != nil || !header.Stored {
		return ""
	}
	var faults []string
	missing, surplus := Compare(header, want)
	if len(missing) > 0 {
		faults = append(faults, "not encrypted to the current key of "+strings.Join(OwnersOf(roster, missing), ", "))
	}
	if len(surplus) > 0 {
		faults = append(faults, "still encrypted to a key that is no longer in use, of "+strings.Join(OwnersOf(roster, surplus), ", "))
	}
	return strings.Join(faults, "; ")
}

// OwnersOf names the people whose keys have the given IDs.
func OwnersOf(roster *keys.Roster, keyIDs []uint64) (people []string) {
	for _, id := range keyIDs {
		name := fmt.Sprintf("unknown key %016X", id)
		if member, ok := roster.Owner(id); ok {
			name = member.String()
		}
		if !slices.Contains(people, name) {
			people = append(people, name)
		}
	}
	return people
}

// NameOf names the present or former member with a fingerprint, or else gives that.
func NameOf(roster *keys.Roster, fingerprint []byte) string {
	wanted := strings.ToUpper(hex.EncodeToString(fingerprint))
	for _, member := range slices.Concat(roster.Members, roster.Former) {
		if member.Fingerprint == wanted {
			return member.String()
		}
	}
	return wanted
}

// FingerprintOf returns a member's fingerprint as bytes, or nil for the zero Member.
func FingerprintOf(m keys.Member) []byte {
	fingerprint, _ := hex.DecodeString(m.Fingerprint) // it is always hexadecimal
	if len(fingerprint) == 0 {
		return nil
	}
	return fingerprint
}
