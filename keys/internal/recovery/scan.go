// Package recovery works on a vault whose membership log is damaged, missing or
// another vault's.
//
// It does not trust the log's structure. A scanner searches whatever is left of
// the vault's own directory, and the user's pins, for certificates and for sealed
// secrets, and opens those that it can. It also opens a sample of the stored files,
// whose labels say which vault they were written for.
//
// [Salvage] makes a read-only view of all that, in which nothing counts as
// authentic. [Repair] uses the labels to make sure that the log which it writes
// back belongs to the files.
package recovery

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/internal/secrets"
)

const (
	// sampledFiles is how many stored files are opened to read their labels.
	sampledFiles = 200
	// maxScanned bounds the bytes that are searched in one directory.
	maxScanned = 256 << 20
	// maxNameKeys bounds the keys that are tried on every name.
	maxNameKeys = 1024
)

var (
	// certificateField finds the certificate in an add, update or delegate line.
	certificateField = regexp.MustCompile(`(?m)^(?:add|update|delegate \w+ \w+) (\S+)`)
	// secretField finds a stored message by the base64 of its first marker packet,
	// so that damage to the rest of the line does not hide it.
	secretField = regexp.MustCompile(`yv8AAAADUEdQ\S+`)
)

// A scanner collects keys from the remains of membership records.
type scanner struct {
	location logstore.Location
	secrets  *secrets.Set
	agent    secrets.AgentUse

	seen     map[[sha256.Size]byte]bool // the digests of the fields found so far
	certs    []*cert.Cert
	sealed   []*sealedMessage // those that have not opened yet
	nameKeys [][]byte
}

type sealedMessage struct {
	data       []byte
	askedAgent bool
}

func newScanner(location logstore.Location, set *secrets.Set, agent secrets.AgentUse, known []*cert.Cert) *scanner {
	return &scanner{location: location, secrets: set, agent: agent, certs: slices.Clone(known), seen: map[[sha256.Size]byte]bool{}}
}

// scanVault searches the vault's log, with what a repair has renamed in or beside it.
func (s *scanner) scanVault() error {
	enter := func(dir string) bool {
		return strings.HasPrefix(dir, logstore.MetaName) && path.Base(dir) != "work"
	}
	return s.scan(s.location.Dir(), enter, false)
}

// scanPin searches the user's copies of a vault's records, set aside or not.
func (s *scanner) scanPin(first ledger.ID) error {
	return s.scan(s.location.Pins.VaultPath(first), func(string) bool { return true }, true)
}

func (s *scanner) scan(root string, enter func(dir string) bool, withTop bool) error {
	budget := maxScanned
	err := safefile.Walk(root, enter, func(d *safefile.Dir, dir, name string) error {
		if dir == "." && !withTop {
			return nil
		}
		data, err := d.Read(name, ledger.MaxRecordSize)
		if safefile.Transient(err) && !errors.Is(err, syscall.EIO) { // a bad disk is a reason to salvage
			return err
		}
		s.scanRecord(data)
		if budget -= len(data); budget < 0 {
			return fs.SkipAll
		}
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (s *scanner) scanRecord(text []byte) {
	isNew := func(field []byte) bool {
		digest := sha256.Sum256(field)
		defer func() { s.seen[digest] = true }()
		return !s.seen[digest]
	}
	for _, match := range certificateField.FindAllSubmatch(text, -1) {
		if !isNew(match[1]) {
			continue
		}
		if c, err := cert.ParseOne(decodeDamaged(match[1])); err == nil {
			s.certs = append(s.certs, c.Public())
		}
	}
	for _, field := range secretField.FindAll(text, -1) {
		if isNew(field) {
			s.sealed = append(s.sealed, &sealedMessage{data: decodeDamaged(field)})
		}
	}
}

// decodeDamaged decodes base64 that may be cut short or have wrong characters. A
// wrong character spoils only the bytes that it stands for.
func decodeDamaged(field []byte) []byte {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
	text := bytes.Clone(bytes.TrimRight(field, "="))
	for i, b := range text {
		if strings.IndexByte(alphabet, b) < 0 {
			text[i] = 'A'
		}
	}
	data, _ := base64.RawStdEncoding.AppendDecode(nil, text) // it returns what it could decode
	return data
}

// openSecrets opens the sealed messages that it can. A delegate in one may open
// others, so the agent is asked only when the unlocked keys get no further.
func (s *scanner) openSecrets(ctx context.Context) {
	for progress := true; progress && ctx.Err() == nil; {
		before := len(s.sealed)
		s.sealed = slices.DeleteFunc(s.sealed, func(m *sealedMessage) bool { return s.take(openDamaged(m.data, s.secrets)) })
		progress = len(s.sealed) < before || s.openOneWithAgent(ctx)
	}
}

// openOneWithAgent reports whether the agent opened one more of the sealed messages.
func (s *scanner) openOneWithAgent(ctx context.Context) bool {
	for i, m := range s.sealed {
		if m.askedAgent || s.agent == secrets.NoAgent {
			continue
		}
		m.askedAgent = true
		secret, err := secrets.Open(ctx, m.data, s.secrets.Keyring(s.agent, nil, nil))
		if fault.LockedOut(err) {
			s.agent = secrets.NoAgent // one refused prompt is enough
		}
		if s.take(secret) {
			s.sealed = slices.Delete(s.sealed, i, i+1)
			return true
		}
	}
	return false
}

// take keeps the delegates or name keys in a secret, and reports whether it had any.
func (s *scanner) take(secret []byte) bool {
	if delegates, err := cert.Parse(secret); err == nil {
		s.secrets.AddUnprotected(delegates...)
		return true
	}
	for key := range slices.Chunk(secret, secrets.NameKeySize) {
		if len(key) == secrets.NameKeySize && len(s.nameKeys) < maxNameKeys && !containsKey(s.nameKeys, key) {
			s.nameKeys = append(s.nameKeys, key)
		}
	}
	return len(secret) >= secrets.NameKeySize
}

func containsKey(keys [][]byte, key []byte) bool {
	return slices.ContainsFunc(keys, func(have []byte) bool { return bytes.Equal(have, key) })
}

// openDamaged returns as much of a sealed message as decrypts, without checking its
// integrity. Most of such a message is its signature, so damage usually spares the
// keys. A key that is wrong does no harm: it decrypts nothing.
func openDamaged(message []byte, set *secrets.Set) []byte {
	var session *packet.EncryptedKey
	for packets := packet.NewReader(bytes.NewReader(message)); ; {
		p, err := packets.Next()
		if err != nil {
			return nil
		}
		switch p := p.(type) {
		case *packet.EncryptedKey:
			for _, key := range set.PrivateKeys(p.KeyId) {
				if session == nil && p.Decrypt(key, nil) == nil {
					session = p
				}
			}
		case *packet.SymmetricallyEncrypted:
			if session == nil {
				return nil
			}
			inner, err := p.Decrypt(session.CipherFunc, session.Key)
			if err != nil {
				return nil
			}
			session, packets = nil, packet.NewReader(inner)
		case *packet.LiteralData:
			secret, _ := io.ReadAll(p.Body)
			return secret
		}
	}
}

// Verifier accepts every certificate that was found.
func (s *scanner) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	return roster.VerifierAmong(s.certs, sig)
}
