package names

// The storage host can choose a stored name, or add text to a hidden one. Names
// are encrypted deterministically, so if the name that such an entry shows were
// encrypted, the host could compare the result with other entries and so test
// guesses. The functions here therefore work from the stored name: they never
// join the host's text to a secret, and never give it the form of a member's name.

// hiddenName is a stored name taken apart.
type hiddenName struct {
	token string // the encrypted name, or "" if the stored name is readable
	long  bool   // the token is in a sidecar
	added string // what follows the token, or else the whole readable name
}

func splitHidden(stored string, isDir bool, readSidecar func(string) ([]byte, error)) (h hiddenName, ok bool) {
	stem := stored
	if !isDir {
		if stem, ok = cutMessageSuffix(stored); !ok {
			return h, false
		}
	}
	if sidecar := SidecarOf(stem); sidecar != "" {
		data, err := readSidecar(sidecar)
		h = hiddenName{token: string(data), long: true, added: stem[len(longPrefix)+digestChars:]}
		return h, err == nil && sidecarPrefix+digest(h.token) == sidecar
	}
	h.token, h.added = cutToken(stem)
	return h, true
}

func (h hiddenName) stored(isDir bool) Stored {
	if !h.long {
		return Stored{Name: h.token + h.added + suffix(isDir)}
	}
	sum := digest(h.token)
	return Stored{Name: longPrefix + sum + h.added + suffix(isDir), Sidecar: sidecarPrefix + sum, SidecarData: []byte(h.token)}
}

// Reencrypt returns a hidden stored name under the current key, with whatever
// followed the encrypted part still in the clear. stale says that it was under
// an older key. Any other stored name is returned as it is.
func (c *Codec) Reencrypt(stored string, isDir bool, readSidecar func(string) ([]byte, error)) (s Stored, stale bool) {
	if !c.Hidden() {
		return Stored{Name: stored}, false
	}
	h, ok := splitHidden(stored, isDir, readSidecar)
	if !ok {
		return Stored{Name: stored}, false
	}
	padded, ok := c.open(h.token)
	if !ok {
		return Stored{Name: stored}, false
	}
	old := h.token
	h.token = c.ciphers[0].seal(padded)
	return h.stored(isDir), h.token != old
}

// Conceal is [Codec.Reencrypt], but also hides a readable stored name. That gets
// a block of padding more than [Codec.Encode] gives, so that it never equals the
// stored form of a name that a member made. The codec must be [Codec.Hidden].
func (c *Codec) Conceal(stored string, isDir bool, readSidecar func(string) ([]byte, error)) Stored {
	if h, ok := splitHidden(stored, isDir, readSidecar); ok && h.token == "" {
		if name, form := c.Decode(stored, isDir, readSidecar); form == Alternate {
			token := c.ciphers[0].seal(append(pad(name), make([]byte, padTo)...))
			return fit(token, token, isDir)
		}
	}
	s, _ := c.Reencrypt(stored, isDir, readSidecar)
	return s
}

// Beside returns s with a conflict mark, for the entry with the stored name
// from, which finds s taken. The mark is in the clear, like a sync tool's.
func (s Stored) Beside(from string, isDir bool) Stored {
	stem := s.Name
	if !isDir {
		stem, _ = cutMessageSuffix(s.Name)
	}
	mark := Shadowed("", from) + suffix(isDir)
	s.Name = stem[:min(len(stem), Max-len(mark))] + mark // an encrypted part is too short to be cut
	return s
}

// MayBeComposed reports whether names are hidden and an entry that shows as name is
// not stored as a member's pgpfs would have stored that name, under any key.
func (c *Codec) MayBeComposed(name, stored string, isDir bool) bool {
	for _, cipher := range c.ciphers {
		h := hiddenName{token: cipher.encrypt(name), long: SidecarOf(stored) != ""}
		if h.stored(isDir).Name == stored {
			return false
		}
	}
	return c.Hidden()
}
