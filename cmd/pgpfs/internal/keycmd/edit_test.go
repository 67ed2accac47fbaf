package keycmd

import (
	"testing"
	"time"

	"pgpfs/cmd/pgpfs/internal/exit"
)

func TestParseExpiry(t *testing.T) {
	now := time.Date(2030, 1, 15, 12, 0, 0, 0, time.UTC)
	for when, want := range map[string]string{
		"never": "never", "0": "never", "90d": "2030-04-15", "2w": "2030-01-29", "18m": "2031-07-15", "2Y": "2032-01-15",
		"2030-01-15": "2030-01-15",
	} {
		if got, err := parseExpiry(when, now); err != nil || formatExpiry(got) != want {
			t.Errorf("%q gives %v, %v", when, got, err)
		}
	}
	for _, when := range []string{"", "2", "0d", "-1y", "1.5y", "2030-01-14", "2031-02-30", "01/02/2031"} {
		if got, err := parseExpiry(when, now); exit.CodeOf(err) != exit.Usage {
			t.Errorf("%q gives %v, %v", when, got, err)
		}
	}
}
