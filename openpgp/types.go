package openpgp

import (
	"context"
	"os"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// Kind says what a stored message stands for. The values are part of the format.
type Kind uint8

// The kinds of stored message.
const (
	File        Kind = iota // a regular file's content
	Symlink                 // a symbolic link's target
	FIFO                    // a named pipe
	Socket                  // a Unix socket
	CharDevice              // a character device
	BlockDevice             // a block device
	Directory               // a directory's attributes
	Journal                 // a record of changes to a file
	Secret                  // key material
)

// MaxAttrs is the largest length of [Label].Attrs.
const MaxAttrs = 8000

// Label is what the signer of a stored message states about its content.
type Label struct {
	// Vault identifies the collection that the message was written for.
	Vault [16]byte
	Kind  Kind
	// Version identifies the content. Keep it when only re-encrypting.
	Version [16]byte
	// Author is the fingerprint of the original writer when the signer only
	// vouches for the content, and otherwise nil. It has at most 32 bytes.
	Author []byte
	// Attrs is opaque data of at most MaxAttrs bytes, such as extended attributes.
	Attrs []byte
}

// Recipient is a key that a message is encrypted to.
type Recipient struct {
	Key *packet.PublicKey
	// SEIPDv2 says that the key's certificate advertises version 2 encrypted data.
	SEIPDv2 bool
	// Preferences is the self-signature that lists the algorithms that the
	// owner accepts. Only [Encrypt] consults it, and it may be nil.
	Preferences *packet.Signature
}

// Header is what [Peek] learns without a key. None of it is authenticated.
type Header struct {
	// Stored says that the message claims the stored layout. If it is false,
	// only Recipients may be set, and that list may be incomplete.
	Stored     bool
	Kind       Kind
	HasAttrs   bool
	Size       int64 // of the plaintext
	Generation int   // 0 to 15
	// Recipients holds the key ID of each wrapped session key, 0 if it is hidden.
	Recipients []uint64
	SEIPDv2    bool
}

// SessionKey is the symmetric key of one message.
type SessionKey struct {
	// Cipher is zero for a key from a version 6 packet, which names none.
	Cipher packet.CipherFunction
	Key    []byte
}

// WrappedKey is a session key encrypted to one public key (RFC 9580, section 5.1).
type WrappedKey struct {
	Raw   []byte // the whole packet, header included
	KeyID uint64 // 0 for a hidden recipient
}

// Keyring supplies the secrets that open messages and decides whose signatures count.
type Keyring interface {
	// PrivateKeys lists the unlocked software keys that may open a session key
	// wrapped for keyID; for 0, a hidden recipient, that is all of them.
	// It may unlock keys on demand.
	PrivateKeys(ctx context.Context, keyID uint64) ([]*packet.PrivateKey, error)
	// Unwrap opens one of wrapped by other means, such as an agent. It is asked
	// only when no software key worked, and returns ErrNoKey if it cannot help.
	Unwrap(ctx context.Context, wrapped []WrappedKey) (SessionKey, error)
	// Passwords is asked last, and only for a message that has a password.
	Passwords(ctx context.Context) ([][]byte, error)
	// Verifier returns the key that is trusted to have made sig. It judges the
	// key; this package judges the signature. ErrUnknownSigner means that there
	// is no such certificate. Any other error refuses the message, whatever
	// Options.AllowUnsigned says.
	Verifier(sig *packet.Signature) (*packet.PublicKey, error)
}

// Options says how to open a message.
type Options struct {
	Keyring Keyring
	// AllowUnsigned accepts a message that has no signature or an unknown
	// signer. Its integrity is then checked in full before the first byte.
	AllowUnsigned bool
	// Scratch returns an empty, unlinked file for another writer's message that
	// is too large for memory. It receives only ciphertext, under a key that
	// never leaves memory. If Scratch is nil the file is made in os.TempDir.
	Scratch func() (*os.File, error)
	// Frugal refuses costly password hashing (Argon2 over 64 MiB).
	Frugal bool
}

// Range is a run of plaintext bytes.
type Range struct{ Offset, Length int64 }
