package ledger

import "slices"

// NameKey describes a key that hides file names.
type NameKey struct {
	ID ID
	// Shares lists the records that carry the key, newest first.
	Shares []*Entry
	// Fit says that new names may be written under the key: an effective record
	// chose it for that, and only members have been given it.
	Fit bool
}

// NameKeys lists the vault's name keys: the fit ones, then the others, each newest first.
//
// A key that only a void record brought is listed last. It is never fit, but its
// author may have renamed every file before learning of their own removal or
// demotion. A record that rests on a lesser role than admin brings no key.
func (s *State) NameKeys() []*NameKey {
	var effective, void []*Entry
	for _, e := range slices.Backward(s.Entries) {
		switch {
		case e.Names == nil || e.exceedsRole():
		case s.Verdict(e) == Effective:
			effective = append(effective, e)
		default:
			void = append(void, e)
		}
	}
	var list []*NameKey
	byID := map[ID]*NameKey{}
	note := func(id ID, chosen bool) {
		if byID[id] == nil {
			byID[id] = &NameKey{ID: id, Fit: chosen}
			list = append(list, byID[id])
		}
	}
	for _, e := range effective {
		note(e.Names.Keys[0], true)
	}
	for _, e := range effective {
		for _, id := range e.Names.Keys {
			note(id, false)
		}
	}
	for _, e := range void {
		note(e.Names.Keys[0], false)
	}
	for _, e := range slices.Concat(effective, void) {
		for _, id := range e.Names.Keys {
			if key := byID[id]; key != nil {
				key.Shares = append(key.Shares, e)
			}
		}
	}
	var fit, unfit []*NameKey
	for _, key := range list {
		if key.Fit = key.Fit && s.onlyMembersHold(key); key.Fit {
			fit = append(fit, key)
		} else {
			unfit = append(unfit, key)
		}
	}
	return append(fit, unfit...)
}

// onlyMembersHold reports whether everybody who was given the key is a member.
func (s *State) onlyMembersHold(key *NameKey) bool {
	holders := map[string]bool{}
	for _, e := range key.Shares { // the effective ones come first
		// Anybody can copy a key's ID into a void record, so such a record counts
		// only if its author had the key.
		if s.Verdict(e) != Effective && !holders[e.Author] {
			continue
		}
		for _, holder := range append([]string{e.Author}, e.Names.Readers...) {
			if s.Member(holder) == nil {
				return false
			}
			holders[holder] = true
		}
	}
	return true
}
