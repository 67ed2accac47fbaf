package symmetric

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

var testKey = SessionKey{Cipher: 9, Key: bytes.Repeat([]byte{7}, 32)}

func bodyOf(t testing.TB, whole []byte) []byte {
	t.Helper()
	p, err := packet.NewOpaqueReader(bytes.NewReader(whole)).Next()
	if err != nil {
		t.Fatal(err)
	}
	return p.Contents
}

// encrypt has go-crypto write a data packet: version 1 for mode 0, and otherwise
// version 2 in chunks of 64 bytes.
func encrypt(t testing.TB, mode packet.AEADMode, plain []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	suite := packet.CipherSuite{Cipher: packet.CipherAES256, Mode: mode}
	config := &packet.Config{AEADConfig: &packet.AEADConfig{ChunkSize: 64}}
	w, err := packet.SerializeSymmetricallyEncrypted(&out, suite.Cipher, mode != 0, suite, testKey.Key, config)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.Write(plain); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return bodyOf(t, out.Bytes())
}

func decrypt(tag packets.Tag, body []byte) ([]byte, error) {
	d, err := ParseData(tag, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r, err := d.Decrypt(testKey)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func TestDataAtEveryBoundary(t *testing.T) {
	var sizes []int
	for _, around := range []int{0, 64, 128, firstStep - 18 - mdcSize, firstStep - 18, 5*firstStep + lastStep - 18 - mdcSize} {
		sizes = append(sizes, max(0, around-1), around, around+1)
	}
	for mode := range packet.AEADMode(4) {
		for _, size := range sizes {
			plain := bytes.Repeat([]byte("abcdefg"), size)[:size]
			if got, err := decrypt(packets.Protected, encrypt(t, mode, plain)); err != nil || !bytes.Equal(got, plain) {
				t.Errorf("mode %d, %d bytes: got %d, %v", mode, size, len(got), err)
			}
		}
	}
}

func TestEveryChangeIsNoticed(t *testing.T) {
	for mode := range packet.AEADMode(4) {
		body := encrypt(t, mode, make([]byte, 128))
		for i := range body {
			flipped := slices.Clone(body)
			flipped[i] ^= 1
			for _, changed := range [][]byte{flipped, body[:i], slices.Concat(body, make([]byte, i+1))} {
				if _, err := decrypt(packets.Protected, changed); err == nil {
					t.Fatalf("mode %d: a change at %d passed", mode, i)
				}
			}
		}
	}
}

func passwordPacketBody(t testing.TB, aead bool, hashing *s2k.Config) []byte {
	t.Helper()
	var out bytes.Buffer
	config := &packet.Config{DefaultCipher: packet.CipherAES256, S2KConfig: hashing, AEADConfig: &packet.AEADConfig{}}
	if err := packet.SerializeSymmetricKeyEncryptedAEADReuseKey(&out, testKey.Key, []byte("pw"), aead, config); err != nil {
		t.Fatal(err)
	}
	return bodyOf(t, out.Bytes())
}

var cheapHashing = []*s2k.Config{
	{S2KMode: s2k.SaltedS2K, PassphraseIsHighEntropy: true},
	{S2KMode: s2k.IteratedSaltedS2K, S2KCount: 65536},
	{S2KMode: s2k.Argon2S2K, Argon2Config: &s2k.Argon2Config{NumberOfPasses: 1, DegreeOfParallelism: 2, Memory: 64}},
}

func TestPasswordPackets(t *testing.T) {
	for _, hashing := range cheapHashing {
		for _, aead := range []bool{false, true} {
			lock, err := ParsePasswordPacket(passwordPacketBody(t, aead, hashing))
			if err != nil {
				t.Fatal(err)
			}
			if key, err := lock.Unlock(t.Context(), []byte("pw")); err != nil || !bytes.Equal(key.Key, testKey.Key) {
				t.Errorf("%v: got %x, %v", lock, key.Key, err)
			}
			if key, _ := lock.Unlock(t.Context(), []byte("wrong")); bytes.Equal(key.Key, testKey.Key) {
				t.Errorf("%v: a wrong password worked", lock)
			}
		}
	}
}

func argon2Packet(t *testing.T, passes, memoryExp byte) *PasswordPacket {
	t.Helper()
	lock, err := ParsePasswordPacket(slices.Concat([]byte{4, 9, 4}, make([]byte, 16), []byte{passes, 4, memoryExp}))
	if err != nil {
		t.Fatal(err)
	}
	return lock
}

func TestBudgets(t *testing.T) {
	for _, c := range []struct {
		budget            Cost
		passes, memoryExp byte
		fit               int // how many such locks
	}{
		{FullBudget, 1, 21, 4},
		{FullBudget, 1, 22, 0},
		{FullBudget, 1, 31, 0},
		{FullBudget, 255, 20, 0},
		{FrugalBudget, 3, 16, 1},
		{FrugalBudget, 1, 17, 0},
	} {
		lock, fit := argon2Packet(t, c.passes, c.memoryExp), 0
		for lock.DeductCost(&c.budget) == nil {
			fit++
		}
		if fit != c.fit {
			t.Errorf("%v: %d fit, want %d", lock, fit, c.fit)
		}
	}
}

func TestUnlockDoesNotWaitForAnotherArgon2(t *testing.T) {
	argon2Slot <- struct{}{}
	defer func() { <-argon2Slot }()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := argon2Packet(t, 1, 6).Unlock(ctx, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestOversizedChunkIsRefused(t *testing.T) {
	header := append([]byte{1, 9, 2, 56}, make([]byte, 15)...)
	d, err := ParseData(packets.LibreAEAD, io.MultiReader(bytes.NewReader(header), endless{}))
	if err != nil {
		t.Fatal(err)
	}
	if err := d.CheckKey(testKey); err == nil || !strings.Contains(err.Error(), "larger than 128 MiB") {
		t.Errorf("got %v", err)
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func wantRefusal(t *testing.T, err error) {
	t.Helper()
	if err != nil && !errors.Is(err, fault.ErrCorrupt) && !errors.Is(err, fault.ErrUnsupported) && !errors.Is(err, fault.ErrLimit) {
		t.Fatalf("not a refusal: %v", err)
	}
}

func FuzzPasswordPacket(f *testing.F) {
	for _, hashing := range cheapHashing {
		f.Add(passwordPacketBody(f, false, hashing))
		f.Add(passwordPacketBody(f, true, hashing))
	}
	f.Add(append([]byte{5, 7, 1, 0, 2}, make([]byte, 48)...))
	f.Fuzz(func(t *testing.T, body []byte) {
		lock, err := ParsePasswordPacket(body)
		if err == nil {
			err = lock.DeductCost(&Cost{Memory: 1 << 18, Work: 1 << 18})
		}
		if err == nil {
			_, err = lock.Unlock(t.Context(), []byte("pw"))
		}
		wantRefusal(t, err)
	})
}

func FuzzData(f *testing.F) {
	plain := bytes.Repeat([]byte("x"), 100)
	for mode := range packet.AEADMode(4) {
		f.Add(false, encrypt(f, mode, plain))
	}
	f.Add(true, append([]byte{1, 9, 2, 0}, make([]byte, 200)...))
	f.Fuzz(func(t *testing.T, libre bool, body []byte) {
		tag := packets.Protected
		if libre {
			tag = packets.LibreAEAD
		}
		got, err := decrypt(tag, body)
		if wantRefusal(t, err); err == nil && !bytes.Equal(got, plain) {
			t.Fatalf("accepted a forgery: %q", got)
		}
	})
}
