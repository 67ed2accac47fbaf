package symmetric

import (
	"context"
	"crypto"
	"fmt"
	"runtime/debug"

	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/fault"
)

// Cost is what hashing a password takes, or may take, in bytes.
type Cost struct {
	Memory int64 // held at once
	Work   int64 // hashed, or passed over by Argon2
}

// The budgets for all the password packets of one message. The larger holds
// four passes over the 2 GiB that RFC 9580 recommends; the smaller holds its
// second choice, three passes over 64 MiB.
var (
	FullBudget   = Cost{Memory: 2 << 30, Work: 8 << 30}
	FrugalBudget = Cost{Memory: 64 << 20, Work: 256 << 20}
)

// stringToKey is a way to turn a password into a key (RFC 9580, section 3.7.1).
type stringToKey struct {
	mode s2k.Mode
	hash crypto.Hash
	salt []byte

	count int // iterated

	passes, lanes, memoryExp uint8 // Argon2
}

var s2kSizes = map[s2k.Mode]int{s2k.SimpleS2K: 2, s2k.SaltedS2K: 10, s2k.IteratedSaltedS2K: 11, s2k.Argon2S2K: 20}

var errPasswordPacket = fault.Corruptf("malformed password packet")

func parseS2K(b []byte) (k stringToKey, rest []byte, err error) {
	if len(b) == 0 {
		return k, nil, errPasswordPacket
	}
	k.mode = s2k.Mode(b[0])
	size, ok := s2kSizes[k.mode]
	if !ok {
		return k, nil, fault.Unsupportedf("password hashing (S2K) of type %d", b[0])
	}
	if len(b) < size {
		return k, nil, errPasswordPacket
	}
	if k.mode == s2k.Argon2S2K {
		k.salt, k.passes, k.lanes, k.memoryExp = b[1:17], b[17], b[18], b[19]
		if k.passes == 0 || k.lanes == 0 || k.memoryExp > 31 || int64(1)<<k.memoryExp < 8*int64(k.lanes) {
			return k, nil, errPasswordPacket
		}
		return k, b[size:], nil
	}
	if k.hash, ok = algorithm.Hash(b[1]); !ok {
		return k, nil, fault.Unsupportedf("password hashing with hash number %d", b[1])
	}
	k.salt = b[2:min(size, 10)]
	if k.mode == s2k.IteratedSaltedS2K {
		k.count = algorithm.IterationCount(b[10])
	}
	return k, b[size:], nil
}

func (k stringToKey) String() string {
	switch k.mode {
	case s2k.Argon2S2K:
		return fmt.Sprintf("Argon2 (%s, %d passes, %d lanes)", formatSize(k.cost().Memory), k.passes, k.lanes)
	case s2k.IteratedSaltedS2K:
		return fmt.Sprintf("iterated %v (%d bytes)", k.hash, k.count)
	case s2k.SaltedS2K:
		return fmt.Sprintf("salted %v", k.hash)
	default:
		return fmt.Sprintf("simple %v", k.hash)
	}
}

func (k stringToKey) cost() Cost {
	if k.mode == s2k.Argon2S2K {
		memory := int64(1024) << k.memoryExp
		return Cost{Memory: memory, Work: memory * int64(k.passes)}
	}
	// A hash that is shorter than the key runs twice, and the small writes halve
	// its speed.
	return Cost{Work: 4 * int64(k.count)}
}

// argon2Slot admits one Argon2 run at a time, so that the budget for a
// message also bounds the process.
var argon2Slot = make(chan struct{}, 1)

// derive returns as soon as ctx ends. The hashing cannot be interrupted, so it
// then finishes in the background.
func (k stringToKey) derive(ctx context.Context, password []byte, size int) ([]byte, error) {
	if k.mode == s2k.Argon2S2K {
		select {
		case argon2Slot <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	done := make(chan []byte, 1)
	go func() {
		key := make([]byte, size)
		switch k.mode {
		case s2k.Argon2S2K:
			s2k.Argon2(key, password, k.salt, k.passes, k.lanes, k.memoryExp)
			if k.cost().Memory > FrugalBudget.Memory {
				debug.FreeOSMemory()
			}
			<-argon2Slot
		case s2k.IteratedSaltedS2K:
			s2k.Iterated(key, k.hash.New(), password, k.salt, k.count)
		default:
			s2k.Salted(key, k.hash.New(), password, k.salt)
		}
		done <- key
	}()
	select {
	case key := <-done:
		return key, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// formatSize formats a power of two.
func formatSize(n int64) string {
	for _, unit := range []string{"bytes", "KiB", "MiB", "GiB"} {
		if n < 1024 {
			return fmt.Sprintf("%d %s", n, unit)
		}
		n /= 1024
	}
	return fmt.Sprintf("%d TiB", n)
}
