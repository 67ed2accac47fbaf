package cert

import "time"

// GenerateSignOnly makes a version 4 Ed25519 key that never expires. It has no
// subkey, so nothing can be encrypted to it.
func GenerateSignOnly(name string, now time.Time) (*Unlocked, error) {
	u, err := Generate(name, GnuPG, now, time.Time{})
	if err != nil {
		return nil, err
	}
	u.subkeys = nil
	return u, nil
}
