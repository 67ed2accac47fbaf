package cert

import (
	"slices"
	"time"
)

// In this file the zero time means never.

// after returns the end of a lifetime (RFC 9580, 5.2.3.13 and 5.2.3.18).
func after(start time.Time, seconds *uint32) time.Time {
	if seconds == nil || *seconds == 0 {
		return time.Time{}
	}
	return start.Add(time.Duration(*seconds) * time.Second)
}

func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// latest returns the last of times, or never if there are none.
func latest(times []time.Time) time.Time {
	if len(times) == 0 || slices.ContainsFunc(times, time.Time.IsZero) {
		return time.Time{}
	}
	return slices.MaxFunc(times, time.Time.Compare)
}

func hasPassed(end, now time.Time) bool { return !end.IsZero() && !now.Before(end) }

// expiry returns when the signature itself expires, as opposed to the key.
func (s *signature) expiry() time.Time { return after(s.CreationTime, s.SigLifetimeSecs) }

func (s *signature) expired(now time.Time) bool { return hasPassed(s.expiry(), now) }

// expiry returns when k or the primary key expires, going by the self-signatures
// that are in force at now.
func (k keyView) expiry(now time.Time) time.Time {
	return earlier(k.cert.view(&k.cert.primary).ownExpiry(now), k.ownExpiry(now))
}

func (k keyView) expired(now time.Time) bool { return hasPassed(k.expiry(now), now) }

// ownExpiry returns the date that k's self-signatures give it or, if that is
// earlier, when the last of those signatures expires.
func (k keyView) ownExpiry(now time.Time) time.Time {
	var ends []time.Time
	for _, s := range k.bindings {
		ends = append(ends, s.expiry())
	}
	if k.describedByUserIDs() {
		for _, u := range k.cert.validUserIDs(now) {
			ends = append(ends, u.newest().expiry())
		}
	}
	return earlier(k.statedExpiry(now), latest(ends))
}

// statedExpiry returns the expiry date in k's self-signatures. A primary key may
// have one in a direct-key signature and another on its user ID. GnuPG and RNP
// then both take the first, except that RNP lets a user ID that is marked as
// primary shorten it.
func (k keyView) statedExpiry(now time.Time) time.Time {
	var end time.Time
	for _, s := range slices.Backward(k.currentSignatures(now)) {
		if end.IsZero() || s.marksPrimary() {
			end = earlier(end, after(k.public.CreationTime, s.KeyLifetimeSecs))
		}
	}
	return end
}

// Expires returns when the certificate can no longer be encrypted to or, if it
// never could, when its primary key expires. Zero means never.
func (c *Cert) Expires() time.Time {
	now := time.Now()
	var ends []time.Time
	for _, k := range c.candidates(keyView.encrypts) {
		ends = append(ends, c.view(k).expiry(now))
	}
	if len(ends) == 0 {
		return c.view(&c.primary).expiry(now)
	}
	return latest(ends)
}
