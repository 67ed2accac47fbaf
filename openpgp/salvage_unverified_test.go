package openpgp

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"
)

// wantSalvageOfEveryCut cuts a message in many places. Each cut may cost slack
// bytes of content beyond those that it removes.
func wantSalvageOfEveryCut(t *testing.T, message, content []byte, o Options, slack int) {
	t.Helper()
	for cut := 1; cut < len(message); cut += 1 + cut/7 {
		var got bytes.Buffer
		kept := message[:len(message)-cut]
		n, err := SalvageUnverified(t.Context(), &got, bytes.NewReader(kept), int64(len(kept)), o)
		if n != int64(got.Len()) || !bytes.HasPrefix(content, got.Bytes()) || got.Len() < len(content)-cut-slack || n == 0 && !errors.Is(err, ErrCorrupt) || n > 0 && err != nil {
			t.Fatalf("with %d of %d bytes cut, %d of %d came back (a prefix: %v); error: %v", cut, len(message), n, len(content), bytes.HasPrefix(content, got.Bytes()), err)
		}
	}
}

func TestSalvageUnverifiedOfAStoredMessage(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		for _, size := range []int{1, 100, 4096, 70_000, storedMiB + 5} {
			content := storedContent(size)
			wantSalvageOfEveryCut(t, u.store(t, content, Label{}, 0), content, Options{Keyring: u}, 0)
		}
	})
}

func TestSalvageUnverifiedOfAnotherWritersMessage(t *testing.T) {
	content := storedContent(20_000)
	for name, aead := range map[string]*packet.AEADConfig{
		"CFB": nil,
		"EAX": {DefaultMode: packet.AEADModeEAX, ChunkSize: 1024},
		"GCM": {DefaultMode: packet.AEADModeGCM},
		"OCB": {DefaultMode: packet.AEADModeOCB, ChunkSize: 4096},
	} {
		t.Run(name, func(t *testing.T) {
			var message bytes.Buffer
			w, err := gocrypto.SymmetricallyEncryptWithParams([]byte("right"), &message, &gocrypto.EncryptParams{
				Signers: []*gocrypto.Entity{storedV4().entity},
				Config:  &packet.Config{AEADConfig: aead, S2KConfig: &s2k.Config{S2KCount: 65536}},
			})
			storedMust(t, err)
			_, err = w.Write(content)
			storedMust(t, errors.Join(err, w.Close()))
			ring := &foreignRing{passwords: [][]byte{[]byte("wrong"), []byte("right")}}
			wantSalvageOfEveryCut(t, message.Bytes(), content, Options{Keyring: ring}, 15)
		})
	}
}

func TestSalvageUnverifiedReportsAFullDisk(t *testing.T) {
	u := storedV4()
	message := u.store(t, storedContent(70_000), Label{}, 0)[:60_000]
	full := storedSink(func([]byte) (int, error) { return 1, io.ErrShortWrite })
	if _, err := SalvageUnverified(t.Context(), full, bytes.NewReader(message), int64(len(message)), Options{Keyring: u}); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("got %v", err)
	}
}

func FuzzSalvageUnverified(f *testing.F) {
	users := []*storedUser{storedV4(), storedV6()}
	for i, u := range users {
		f.Add(u.store(f, storedContent(5000), Label{}, 0)[:4500], i == 1)
	}
	f.Fuzz(func(t *testing.T, message []byte, v2 bool) {
		u := users[0]
		if v2 {
			u = users[1]
		}
		if n, err := SalvageUnverified(t.Context(), io.Discard, bytes.NewReader(message), int64(len(message)), Options{Keyring: u}); n > int64(len(message)) && err == nil {
			t.Errorf("%d bytes came out of %d", n, len(message))
		}
	})
}
