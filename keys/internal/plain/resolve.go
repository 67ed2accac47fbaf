package plain

// pass gives each line of a list to gpg as a recipient. gpg first replaces the name
// of a group by its values, once. It then reads each value as its manual says under
// "How to specify a user ID". We differ in two ways, both to keep a file from being
// encrypted to a stranger: where gpg would take the first of several keys we refuse,
// and a mail address never matches a longer one.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
	"pgpfs/openpgp"
)

var (
	// keyNumber is a key ID, a fingerprint or a keygrip. The submatches are the
	// digits, and the "!" that asks for exactly that key or subkey.
	keyNumber = regexp.MustCompile(`^(?:0X|0|&)??([0-9A-F]{8}|[0-9A-F]{16}|[0-9A-F]{40}|[0-9A-F]{64})(!?)$`)
	// mailAddress is an address without brackets or any of gpg's prefixes.
	mailAddress = regexp.MustCompile(`^[^=<@*\s][^<>@\s]*@[^<>@\s]+$`)
)

// A resolver finds the keys that the lines of a list stand for. It is not safe for
// concurrent use.
type resolver struct {
	keyring keyring.Store
	gpg     *gnupg.Client
	groups  map[string][]string   // nil until gpg has been asked
	certs   map[string]*cert.Cert // by fingerprint
}

func newResolver(ring keyring.Store, gpg *gnupg.Client) *resolver {
	return &resolver{keyring: ring, gpg: gpg, certs: map[string]*cert.Cert{}}
}

// forget makes the resolver read groups and certificates again.
func (r *resolver) forget() {
	r.groups = nil
	clear(r.certs)
}

// A namedKey is a certificate, with the line or group value that stands for it.
type namedKey struct {
	name string
	cert *cert.Cert
}

// recipients returns the keys that files under a list are encrypted to. It never
// asks for version 2 encrypted data, which GnuPG cannot read.
func (r *resolver) recipients(ctx context.Context, list *logstore.List) (to []openpgp.Recipient, err error) {
	for i := range list.Recipients {
		keys, err := r.line(ctx, &list.Recipients[i])
		if err != nil {
			return nil, err
		}
		for _, k := range keys {
			key, err := k.encryptionKey()
			if err != nil {
				return nil, err
			} else if key != nil { // a warning names the others
				to = roster.AddRecipients(to, openpgp.Recipient{Key: key, Preferences: k.cert.Preferences()})
			}
		}
	}
	if len(to) == 0 {
		return nil, errors.New("it names no key that is not revoked")
	}
	return slices.Clip(to), nil
}

// line returns the keys that a line stands for, and notes them in line for the pin.
// With an error it returns those that it did find.
//
// A group is read from gpg.conf each time the folder is opened. That file is the
// user's own, so a change to it needs no 'pgpfs trust'.
func (r *resolver) line(ctx context.Context, line *logstore.Recipient) (keys []namedKey, failure error) {
	if r.groups == nil {
		groups, err := r.gpg.Groups(ctx)
		if err != nil {
			return nil, fault.FromGnuPG(err)
		}
		r.groups = groups
	}
	values := r.groups[strings.ToLower(line.Name)]
	if len(values) == 0 {
		if len(line.Group) > 0 {
			return nil, fault.Explain(fault.ErrNoKey, "the group %q is no longer in gpg.conf; put it back, or change the list and run 'pgpfs trust'", line.Name)
		}
		c, err := r.certificate(ctx, line)
		if err != nil {
			return nil, err
		}
		return []namedKey{{line.Name, c}}, nil
	}
	group := make([]logstore.Recipient, len(values))
	for i, value := range slices.Sorted(slices.Values(values)) {
		group[i].Name = value
		if j := slices.IndexFunc(line.Group, func(pinned logstore.Recipient) bool { return pinned.Name == value }); j >= 0 {
			group[i] = line.Group[j]
		}
		if c, err := r.certificate(ctx, &group[i]); err != nil {
			failure = cmp.Or(failure, fmt.Errorf("in the group %q: %w", line.Name, err))
		} else {
			keys = append(keys, namedKey{value, c})
		}
	}
	// A fingerprint that was pinned for the name itself is not the group's.
	line.Fingerprint, line.Group = "", group
	return keys, failure
}

// certificate returns the one key that a name stands for, and notes its fingerprint.
// After that, importing another key of the same name changes nothing.
func (r *resolver) certificate(ctx context.Context, pinned *logstore.Recipient) (*cert.Cert, error) {
	if c := r.certs[pinned.Fingerprint]; c != nil {
		return c, nil
	}
	known, err := r.keyring.All()
	if err != nil {
		return nil, err
	}
	name := cmp.Or(pinned.Fingerprint, pinned.Name)
	matches, err := r.inGnuPG(ctx, name)
	// If gpg fails, only a fingerprint is sure to mean the same key in our keyring.
	if len(matches) == 0 && (err == nil || len(keyring.HexName(name)) >= 40) {
		matches = keyring.Match(known, wholeName(name))
	}
	if len(matches) == 0 {
		return nil, cmp.Or(err, fault.Explain(fault.ErrNoKey, "there is no key for %q; import it with 'gpg --import'", name))
	}
	unusable := func(c *cert.Cert) bool {
		_, err := c.EncryptionKey(time.Now())
		return err != nil
	}
	if valid := slices.DeleteFunc(slices.Clone(matches), unusable); len(valid) > 0 {
		matches = valid
	}
	c, err := keyring.OnlyMatch(matches, name)
	if err != nil {
		return nil, err
	}
	c = keyring.Merged(c, known).Public()
	pinned.Fingerprint, r.certs[c.Fingerprint()] = c.Fingerprint(), c
	return c, nil
}

// inGnuPG returns the keys that gpg finds for name. Those that it would not encrypt
// to, such as disabled ones, are left out unless there are no others.
func (r *resolver) inGnuPG(ctx context.Context, name string) (certs []*cert.Cert, err error) {
	if strings.ContainsRune(name, 0) {
		return nil, nil
	}
	if mailAddress.MatchString(name) {
		name = "<" + name + ">"
	}
	listed, err := r.gpg.List(ctx, name)
	if err != nil {
		return nil, fault.FromGnuPG(err)
	}
	if !isKeyNumber(name) {
		// gpg lists a key for a revoked user ID too, but does not encrypt to it.
		text := strings.ToLower(strings.Trim(strings.TrimLeft(name, "=@*"), "<>"))
		listed = slices.DeleteFunc(listed, func(k gnupg.Key) bool {
			return !slices.ContainsFunc(k.UserIDs, func(id string) bool { return strings.Contains(strings.ToLower(id), text) })
		})
	}
	anyUsable := slices.ContainsFunc(listed, func(k gnupg.Key) bool { return k.Usable })
	for _, k := range listed {
		if k.Usable || !anyUsable {
			c, err := keyring.FromGnuPG(ctx, r.gpg, k.Fingerprint)
			if err != nil {
				return nil, err
			}
			certs = append(certs, c)
		}
	}
	return certs, nil
}

func isKeyNumber(name string) bool {
	return keyNumber.MatchString(strings.ToUpper(name)) || keyring.HexName(name) != ""
}

// wholeName strips a name of the marks that only gpg knows, for [keyring.Match].
func wholeName(name string) string {
	if number := keyNumber.FindStringSubmatch(strings.ToUpper(name)); number != nil {
		return number[1]
	}
	return strings.TrimPrefix(name, "=")
}

// partial reports whether the name is a bare word that matched only a part of a
// user ID. It may be a group that this machine's gpg.conf lacks.
func (k namedKey) partial() bool {
	return !isKeyNumber(k.name) && !strings.ContainsAny(k.name, "=<@* ") && len(keyring.Match([]*cert.Cert{k.cert}, k.name)) == 0
}

// encryptionKey returns the subkey to encrypt to, or nil if all are revoked.
func (k namedKey) encryptionKey() (*packet.PublicKey, error) {
	best, _ := k.cert.EncryptionKey(time.Now())
	number := keyNumber.FindStringSubmatch(strings.ToUpper(k.name))
	if best == nil || number == nil || number[2] != "!" {
		return best, nil
	}
	for _, key := range k.cert.Keys() {
		named := strings.HasSuffix(fmt.Sprintf("%X", key.Fingerprint), number[1]) || key.KeyIdString() == number[1]
		if named && key.PubKeyAlgo.CanEncrypt() && !k.cert.KeyRevoked(key) {
			return key, nil
		}
	}
	return nil, fmt.Errorf("the subkey %s is revoked or cannot encrypt", number[1])
}
