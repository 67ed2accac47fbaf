package openpgp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/dsa" //nolint:staticcheck // old keys use it
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"

	"pgpfs/openpgp/internal/layout"
)

// storedBoundaries returns small sizes on both sides of each change in the
// framing of the literal packet, the AEAD chunks or the encrypted packet.
func storedBoundaries(g layout.Geometry) []int {
	shape := func(size int) [3]int64 {
		g.Size = int64(size)
		return [3]int64{(int64(g.Literal()) - 1) / layout.Chunk, (g.InnerLen() - 1) / layout.Chunk, (int64(g.Outer()) - 1) / layout.Chunk}
	}
	sizes := []int{0, 1, 2}
	for size := 2; size < 2*layout.Chunk+100; size++ {
		if shape(size) != shape(size-1) {
			sizes = append(sizes, size-2, size-1, size, size+1)
		}
	}
	return sizes
}

func storedRoundTrip(t *testing.T, u *storedUser, content []byte, label Label, generation int) {
	t.Helper()
	message := u.store(t, content, label, generation)
	header, err := Peek(bytes.NewReader(message), int64(len(message)))
	storedMust(t, err)
	want := Header{
		Stored: true, Kind: label.Kind, HasAttrs: label.Attrs != nil, Size: int64(len(content)),
		Generation: generation % 16, Recipients: []uint64{u.recipient().Key.KeyId}, SEIPDv2: u.v2,
	}
	if !reflect.DeepEqual(header, want) {
		t.Fatalf("Peek = %+v, want %+v", header, want)
	}
	u.oracleReads(t, message, content)
	r := u.open(t, message)
	storedReads(t, r, content)
	storedMust(t, r.Check(t.Context()))
	if got, ok := r.Label(); !ok || !reflect.DeepEqual(got, label) || r.Signer() != u.entity.PrimaryKey {
		t.Fatalf("Label = %+v, %v, want %+v", got, ok, label)
	}
}

func TestStoredBoundaries(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		sizes := storedBoundaries(storedHeader(t, u.store(t, nil, Label{}, 0)).Geometry)
		for _, edge := range []int{maxPending, inlineBytes, storedMiB} {
			sizes = append(sizes, edge-1, edge, edge+1)
		}
		content := storedContent(slices.Max(sizes))
		for _, size := range sizes {
			storedRoundTrip(t, u, content[:size], Label{}, 0)
		}
	})
}

func TestStoredLabels(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		for kind := File; kind <= Secret; kind++ {
			label := Label{Vault: [16]byte{1, 15: 2}, Kind: kind, Version: [16]byte{3, 15: 4}}
			storedRoundTrip(t, u, []byte("x"), label, int(kind))
			label.Author, label.Attrs = storedContent(32), storedContent(max(1, int(kind)*MaxAttrs/int(Secret)))
			storedRoundTrip(t, u, nil, label, 9+int(kind))
		}
	})
}

func TestStoredGenerationChangesLength(t *testing.T) {
	seen := map[int]bool{}
	for generation := range 16 {
		seen[len(storedV4().store(t, []byte("x"), Label{}, generation))] = true
	}
	if len(seen) != 16 {
		t.Fatalf("16 generations have %d lengths", len(seen))
	}
}

func TestStoredSigners(t *testing.T) {
	for name, config := range map[string]packet.Config{
		"rsa":          {Algorithm: packet.PubKeyAlgoRSA, RSABits: 2048},
		"p256":         {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP256},
		"p384":         {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP384},
		"p521":         {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP521},
		"brainpool512": {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveBrainpoolP512},
		"legacy ed448": {Algorithm: packet.PubKeyAlgoEdDSA, Curve: packet.Curve448},
		"v4 ed25519":   {Algorithm: packet.PubKeyAlgoEd25519},
		"v6 p256":      {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP256, V6Keys: true},
		"v6 ed448":     {Algorithm: packet.PubKeyAlgoEd448, V6Keys: true},
		"v6 slh-dsa":   {Algorithm: packet.PubKeyAlgoSlhdsaShake128f, V6Keys: true},
		"v6 ml-dsa-65": {Algorithm: packet.PubKeyAlgoMldsa65Ed25519, V6Keys: true},
		"v6 ml-dsa-87": {Algorithm: packet.PubKeyAlgoMldsa87Ed448, V6Keys: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config.DefaultHash = crypto.SHA512
			u := newStoredUser(config)
			storedRoundTrip(t, u, nil, Label{}, 0)
			u.v2 = !u.v2 // the signer's version and the packet's are independent
			storedRoundTrip(t, u, storedContent(storedMiB+127), Label{Attrs: storedContent(MaxAttrs), Author: storedContent(20)}, 15)
		})
	}
}

// go-crypto makes no DSA certificates, so this signer is a bare key.
func TestStoredDSASigner(t *testing.T) {
	key, random := new(dsa.PrivateKey), rand.NewChaCha8([32]byte{})
	storedMust(t, dsa.GenerateParameters(&key.Parameters, random, dsa.L1024N160))
	storedMust(t, dsa.GenerateKey(key, random))
	entity := *storedV4().entity
	entity.PrivateKey = packet.NewDSAPrivateKey(time.Now(), key)
	entity.PrimaryKey = &entity.PrivateKey.PublicKey
	u, content := &storedUser{entity: &entity}, storedContent(storedMiB+1)
	r := u.open(t, u.store(t, content, Label{}, 0))
	storedReads(t, r, content)
	h := crypto.SHA256.New()
	h.Write(content)
	storedMust(t, entity.PrimaryKey.VerifySignature(h, r.stored.trailer.sig))
}

// Any way of cutting the writes and the reads gives the same content.
func TestStoredRandomWritesAndReads(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		rng := rand.New(rand.NewPCG(1, 2))
		length := func(bits int) int { return rng.IntN(1 << (1 + rng.IntN(bits))) }
		all := storedContent(2*storedMiB + 77)
		for round := range 16 {
			content := all[:length(21)]
			if round == 0 {
				content = all
			}
			var message bytes.Buffer
			w := u.writer(t, &message, Label{}, round)
			for rest := content; len(rest) > 0; {
				piece := bytes.Clone(rest[:min(len(rest), length(20))])
				n, err := w.Write(piece)
				storedMust(t, err)
				clear(piece) // Write must have copied it
				rest = rest[n:]
			}
			storedMust(t, w.Close())
			u.oracleReads(t, message.Bytes(), content)
			reopened, err := w.Reopen(bytes.NewReader(message.Bytes()))
			storedMust(t, err)
			for _, r := range []*Reader{u.open(t, message.Bytes()), reopened} {
				for range 40 {
					off, size := int64(rng.IntN(len(content)+2)), length(19)
					got, want := make([]byte, size), make([]byte, size)
					n, err := r.ReadAt(got, off)
					wantN, wantErr := bytes.NewReader(content).ReadAt(want, off)
					if n != wantN || !errors.Is(err, wantErr) || !bytes.Equal(got, want) {
						t.Fatalf("ReadAt(%d bytes, %d) of %d = %d, %v, want %d, %v", size, off, len(content), n, err, wantN, wantErr)
					}
				}
				storedMust(t, r.Check(t.Context()))
				storedMust(t, r.Close())
			}
		}
	})
}

// go-crypto's messages read correctly even behind our own markers.
func TestStoredFlagOnForeignMessage(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		rng := rand.New(rand.NewPCG(3, 4))
		config := &packet.Config{DefaultCipher: packet.CipherAES256}
		if u.v2 {
			config.AEADConfig = &packet.AEADConfig{DefaultMode: packet.AEADModeGCM, ChunkSize: layout.Chunk}
		}
		for round := range 30 {
			content := storedContent(rng.IntN(1 << (1 + rng.IntN(17))))
			var message bytes.Buffer
			if round%3 > 0 {
				message.Write(layout.Hint{Generation: uint8(round % 2)}.AppendMarkers(nil))
			}
			self := []*gocrypto.Entity{u.entity}
			w, err := gocrypto.Encrypt(&message, self, nil, self, nil, config)
			storedMust(t, err)
			for piece := range slices.Chunk(content, layout.Chunk) {
				_, err = w.Write(piece)
				storedMust(t, err)
			}
			storedMust(t, w.Close())
			r := u.open(t, message.Bytes())
			storedReads(t, r, content)
			if _, ok := r.Label(); ok || r.Signer() == nil || r.Check(t.Context()) != nil {
				t.Fatal("another writer's message has a label, or no signer")
			}
			if err := r.Rewrap(io.Discard, nil, 0); !errors.Is(err, ErrNeedsReencrypt) {
				t.Fatalf("Rewrap = %v", err)
			}
		}
	})
}

// storedCounter counts the reads of a message.
type storedCounter struct {
	message      []byte
	calls, bytes atomic.Int64
}

func (c *storedCounter) ReadAt(p []byte, off int64) (int, error) {
	c.calls.Add(1)
	c.bytes.Add(int64(len(p)))
	return bytes.NewReader(c.message).ReadAt(p, off)
}

func TestStoredReadsLittle(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content := storedContent(8 * storedMiB)
		src := &storedCounter{message: u.store(t, content, Label{}, 0)}
		size := int64(len(src.message))
		atMost := func(what string, limit int64) {
			t.Helper()
			if n := src.bytes.Swap(0); n > limit {
				t.Errorf("%s read %d bytes, want at most %d", what, n, limit)
			}
		}
		_, err := Peek(src, size)
		storedMust(t, err)
		if src.calls.Load() != 1 {
			t.Errorf("Peek made %d reads", src.calls.Load())
		}
		atMost("Peek", 2048)
		r, err := Open(t.Context(), src, size, Options{Keyring: u})
		storedMust(t, err)
		defer r.Close()
		atMost("Open", 20<<10)
		p := make([]byte, 128<<10)
		for off := int64(0); off < r.Size(); off += int64(len(p)) {
			_, err := r.ReadAt(p, off)
			storedMust(t, err)
		}
		atMost("a sequential read", size+size/16)
		_, err = r.ReadAt(p[:4096], 3*storedMiB)
		storedMust(t, err)
		atMost("a later small read", 20<<10)

		cut := &storedCounter{message: src.message[:size-1000]}
		if _, err := Open(t.Context(), cut, size-1000, Options{Keyring: u}); !errors.Is(err, ErrCorrupt) || cut.bytes.Load() > 20<<10 {
			t.Errorf("Open of a cut message = %v after reading %d bytes", err, cut.bytes.Load())
		}
	})
}

func TestStoredSmallMessageIsOneWrite(t *testing.T) {
	writes := 0
	w := storedV4().writer(t, storedSink(func(p []byte) (int, error) { writes++; return len(p), nil }), Label{}, 0)
	for range 8 {
		_, err := w.Write(make([]byte, maxPending/8))
		storedMust(t, err)
	}
	storedMust(t, w.Close())
	if writes != 1 {
		t.Fatalf("%d writes", writes)
	}
}

// A writer makes a valid message with the fused kernel and without it.
func TestStoredWriterTakesAnyPieces(t *testing.T) {
	content := storedContent(5*storedMiB + 777)
	for _, fuse := range []bool{false, true} {
		// A version 6 signature's salt puts its hash out of step with the content.
		for _, signer := range []*storedUser{storedV4(), storedV6()} {
			u, random := storedV4(), rand.New(rand.NewPCG(5, 6))
			var message bytes.Buffer
			w := signer.writer(t, &message, Label{}, 0, u.recipient())
			if !fuse {
				w.pipeline.fused = nil
			}
			for rest := content; len(rest) > 0; {
				n, err := w.Write(rest[:min(len(rest), random.IntN(2<<random.IntN(20)))])
				storedMust(t, err)
				rest = rest[n:]
			}
			storedMust(t, w.Close())
			r, err := storedOpen(message.Bytes(), Options{Keyring: storedTrust{u, signer}})
			storedMust(t, err)
			storedReads(t, r, content)
			storedMust(t, errors.Join(r.Check(t.Context()), r.Close()))
		}
	}
}

func TestStoredWriterFailures(t *testing.T) {
	u, content, full := storedV4(), storedContent(8*batchSize), errors.New("disk full")
	for failAt := range 9 {
		writes := 0
		w := u.writer(t, storedSink(func(p []byte) (int, error) {
			if writes++; writes > failAt {
				return 0, full
			}
			return len(p), nil
		}), Label{}, 0)
		if _, err := w.Write(content); err != nil && !errors.Is(err, full) {
			t.Fatal(err)
		}
		if err := w.Close(); !errors.Is(err, full) || !errors.Is(w.Close(), full) || writes != failAt+1 {
			t.Fatalf("Close = %v after %d writes, of which number %d failed", err, writes, failAt+1)
		}
		if _, err := w.Reopen(bytes.NewReader(nil)); err == nil {
			t.Fatal("reopened a failed message")
		}
	}

	w := u.writer(t, storedSink(func(p []byte) (int, error) { return len(p) - 1, nil }), Label{}, 0)
	if err := w.Close(); !errors.Is(err, io.ErrShortWrite) {
		t.Fatalf("Close after a short write = %v", err)
	}

	var message bytes.Buffer
	w = u.writer(t, &message, Label{}, 0)
	_, err := w.Write(content)
	storedMust(t, err)
	w.Abort()
	if _, err := w.Write([]byte("x")); !errors.Is(err, fs.ErrClosed) || w.Close() == nil {
		t.Fatalf("Write after Abort = %v", err)
	}
	if _, err := storedOpen(message.Bytes(), Options{Keyring: u, AllowUnsigned: true}); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("Open of an aborted message = %v", err)
	}
}

// storedBrokenCard is a signer that has gone away.
type storedBrokenCard struct{ crypto.Signer }

func (storedBrokenCard) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("card removed")
}

func TestStoredWriterRefusals(t *testing.T) {
	u := storedV4()
	if _, err := Seal(nil); err == nil {
		t.Error("sealed for nobody")
	}
	env, err := Seal([]Recipient{u.recipient(), u.recipient()})
	storedMust(t, err)
	if len(env.wrapped) != 1 {
		t.Error("wrapped twice for one key")
	}
	for want, label := range map[error]Label{ErrLimit: {Attrs: make([]byte, MaxAttrs+1)}, ErrUnsupported: {Kind: Secret + 1}} {
		if _, err := NewWriter(io.Discard, env, u.entity.PrivateKey, label, 0); !errors.Is(err, want) {
			t.Errorf("NewWriter = %v, want %v", err, want)
		}
	}
	if _, err := NewWriter(io.Discard, env, u.entity.Subkeys[0].PrivateKey, Label{}, 0); !errors.Is(err, ErrUnsupported) {
		t.Errorf("NewWriter with an encryption key = %v", err)
	}
	if _, err := NewWriter(io.Discard, env, nil, Label{}, 0); err == nil {
		t.Error("wrote without a signer")
	}
	_, err = NewWriter(io.Discard, env, u.entity.PrivateKey, Label{}, 0)
	storedMust(t, err)
	if _, err := NewWriter(io.Discard, env, u.entity.PrivateKey, Label{}, 0); err == nil {
		t.Error("used an envelope twice")
	}

	card := newStoredUser(packet.Config{Algorithm: packet.PubKeyAlgoRSA, RSABits: 2048})
	card.entity.PrivateKey.PrivateKey = storedBrokenCard{}
	var message bytes.Buffer
	if err := card.writer(t, &message, Label{}, 0).Close(); err == nil || message.Len() > 0 {
		t.Errorf("Close with a failing signer = %v, and wrote %d bytes", err, message.Len())
	}
}

func TestStoredSessionKeysAreFresh(t *testing.T) {
	u, seen := storedV4(), map[string]bool{}
	for range 20 {
		seen[string(u.open(t, u.store(t, nil, Label{}, 0)).stored.key)] = true
	}
	if len(seen) != 20 {
		t.Fatalf("20 messages have %d keys", len(seen))
	}
}

func TestStoredManyRecipients(t *testing.T) {
	u, to := storedV4(), []Recipient{}
	for range 49 {
		to = append(to, newStoredUser(storedV6Config).recipient())
	}
	message := u.store(t, []byte("x"), Label{}, 0, append(to, u.recipient())...)
	header, err := Peek(bytes.NewReader(message), int64(len(message)))
	if err != nil || header.SEIPDv2 || len(header.Recipients) != 50 || header.Size != 1 {
		t.Fatalf("Peek = %+v, %v", header, err)
	}
	storedReads(t, u.open(t, message), []byte("x"))
}

// storedRefuser trusts no signer, for the reason given.
type storedRefuser struct {
	*storedUser
	reason error
}

func (k storedRefuser) Verifier(*packet.Signature) (*packet.PublicKey, error) { return nil, k.reason }

// storedAgent has no software keys.
type storedAgent struct{ *storedUser }

func (storedAgent) PrivateKeys(context.Context, uint64) ([]*packet.PrivateKey, error) {
	return nil, nil
}

func (k storedAgent) Unwrap(ctx context.Context, wrapped []WrappedKey) (SessionKey, error) {
	return unwrapSessionKey(ctx, k.storedUser, wrapped, nil)
}

func TestStoredKeyrings(t *testing.T) {
	u, stranger, removed := storedV4(), newStoredUser(storedV4Config), errors.New("removed")
	label := Label{Vault: [16]byte{7}}
	for _, size := range []int{10, 100_000, 2 * storedMiB} {
		content := storedContent(size)
		message := u.store(t, content, label, 0)
		for _, c := range []struct {
			o    Options
			want error
		}{
			{Options{}, ErrNoKey},
			{Options{Keyring: stranger}, ErrNoKey},
			{Options{Keyring: storedAgent{u}}, nil},
			{Options{Keyring: storedTrust{u, stranger}}, ErrUnknownSigner},
			{Options{Keyring: storedRefuser{u, removed}, AllowUnsigned: true}, removed},
		} {
			r, err := storedOpen(message, c.o)
			if !errors.Is(err, c.want) {
				t.Fatalf("Open with %T = %v, want %v", c.o.Keyring, err, c.want)
			}
			if err == nil {
				storedMust(t, r.Close())
			}
		}
		lax := Options{Keyring: storedTrust{u, stranger}, AllowUnsigned: true}
		r, err := storedOpen(message, lax)
		storedMust(t, err)
		storedReads(t, r, content)
		if _, ok := r.Label(); ok || r.Signer() != nil || r.Claimed().Vault != label.Vault {
			t.Fatal("an unknown signer's label counts, or is lost")
		}
		storedMust(t, r.Close())
		message[len(message)-1] ^= 1
		if _, err := storedOpen(message, lax); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("Open of an unknown signer's message with a bad MDC = %v", err)
		}
	}
}

func TestStoredRewrap(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content, joiner := storedContent(storedMiB+5), newStoredUser(storedV6Config)
		label := Label{Kind: Symlink, Attrs: []byte("a")}
		old := u.store(t, content, label, 3)
		var message bytes.Buffer
		storedMust(t, u.open(t, old).Rewrap(&message, []Recipient{joiner.recipient(), u.recipient()}, 4))
		before, after := storedHeader(t, old), storedHeader(t, message.Bytes())
		if !bytes.Equal(old[len(before.Raw):], message.Bytes()[len(after.Raw):]) || after.Generation != 4 ||
			len(after.Wrapped) != 2 || !bytes.Equal(after.Wrapped[0].Raw, before.Wrapped[0].Raw) {
			t.Fatal("Rewrap changed the body or an existing wrapped key")
		}
		u.oracleReads(t, message.Bytes(), content)
		r, err := storedOpen(message.Bytes(), Options{Keyring: storedTrust{joiner, u}})
		storedMust(t, err)
		defer r.Close()
		storedReads(t, r, content)
		if got, _ := r.Label(); !reflect.DeepEqual(got, label) {
			t.Fatalf("label after Rewrap = %+v", got)
		}
		message.Reset()
		err = r.Rewrap(&message, []Recipient{storedV4().recipient()}, 0)
		if errors.Is(err, ErrNeedsReencrypt) != u.v2 || (message.Len() == 0) != u.v2 {
			t.Fatalf("Rewrap for a version 1 recipient = %v", err)
		}
	})
}

func TestStoredSourceErrorsPassThrough(t *testing.T) {
	u, gone := storedV4(), errors.New("disk gone")
	for _, size := range []int{10, 100_000, storedMiB + 1} {
		message := u.store(t, storedContent(size), Label{}, 0)
		for failAt, done := int64(1), false; !done; failAt++ {
			var calls atomic.Int64
			src := storedSource(func(p []byte, off int64) (int, error) {
				if calls.Add(1) == failAt {
					return 0, gone
				}
				return bytes.NewReader(message).ReadAt(p, off)
			})
			r, err := Open(t.Context(), src, int64(len(message)), Options{Keyring: u})
			if err == nil {
				if _, err = r.ReadAt(make([]byte, 1), 0); err == nil {
					err = r.Check(t.Context())
				}
				storedMust(t, r.Close())
			}
			if done = calls.Load() < failAt; !done && (!errors.Is(err, gone) || errors.Is(err, ErrCorrupt)) {
				t.Fatalf("failing read %d of a %d-byte message gives %v", failAt, size, err)
			}
		}
	}
}

func TestStoredClosedReader(t *testing.T) {
	u := storedV4()
	r := u.open(t, u.store(t, storedContent(2*storedMiB), Label{}, 0))
	if _, err := r.ReadAt(make([]byte, 1), -1); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("ReadAt(-1) = %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := r.Check(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled Check = %v", err)
	}
	storedMust(t, r.Close())
	_, err := r.ReadAt(make([]byte, 1), 0)
	for _, err := range []error{err, r.Check(t.Context()), r.Rewrap(io.Discard, nil, 0)} {
		if !errors.Is(err, fs.ErrClosed) {
			t.Errorf("use after Close = %v", err)
		}
	}
}

// More writers and readers than there are buffers all finish.
func TestStoredBudgetExhausted(t *testing.T) {
	for b := batchPool.TryGet(); b != nil; b = batchPool.TryGet() {
		defer b.Release()
	}
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content := storedContent(storedMiB / 2)
		message := u.store(t, content, Label{}, 0)
		u.oracleReads(t, message, content)

		const readers = 70
		var arrived, done sync.WaitGroup
		arrived.Add(readers)
		for range readers {
			// Each stalls in its first long read, holding its buffers, until all do.
			stall := sync.OnceFunc(func() { arrived.Done(); arrived.Wait() })
			src := storedSource(func(p []byte, off int64) (int, error) {
				if len(p) > 3*layout.Chunk {
					stall()
				}
				return bytes.NewReader(message).ReadAt(p, off)
			})
			done.Go(func() {
				r, err := Open(t.Context(), src, int64(len(message)), Options{Keyring: u})
				if err != nil {
					t.Error(err)
					return
				}
				defer r.Close()
				if got, err := storedReadAll(r); err != nil || !bytes.Equal(got, content) {
					t.Errorf("wrong content (%v)", err)
				}
			})
		}
		done.Wait()
	})
}
