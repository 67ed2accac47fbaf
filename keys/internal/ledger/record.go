package ledger

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// MaxRecordSize bounds one record as stored.
const MaxRecordSize = 8 << 20

const (
	firstLinePrefix = "pgpfs record "
	lastLine        = "end\n"
)

func isFirstLine(line string) bool {
	return line == firstLinePrefix+"1\n" || line == firstLinePrefix+"2\n"
}

var (
	errNotRecord   = errors.New("it is not a record")
	errNoSignature = errors.New("it has no signature")
)

func malformedLine(number int) error { return fmt.Errorf("its line %d is malformed", number) }

// ErrIncomplete means that a record lacks its end, as one does while it is copied.
var ErrIncomplete = errors.New("incomplete record")

// ID is the SHA-256 of a record's signed text, or of a name key.
// A record's ID does not cover its signature, because anybody can re-encode that,
// and a removal that was replayed under a new ID would undo a later admission.
type ID [sha256.Size]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Compare orders IDs as byte strings.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// ParseID reads an ID from hexadecimal digits of either case.
func ParseID(s string) (id ID, ok bool) {
	return id, decodeHex(id[:], s)
}

// NameKeyID commits to a name key without revealing it.
func NameKeyID(key []byte) ID {
	return sha256.Sum256(append([]byte("pgpfs name key\n"), key...))
}

// Record is one change to a vault. Fingerprints are in upper-case hexadecimal,
// certificates and messages in OpenPGP's binary form.
type Record struct {
	Nonce     [16]byte
	Author    string // fingerprint
	Admission ID     // the record that added the author; zero in the first record
	Grant     ID     // the record that made the author an admin; zero if Admission did
	Parents   []ID   // ascending; none in the first record

	HideNames, AllowUnsigned bool // only in the first record

	Settings  []Setting // in ascending order of name
	Assign    *Assignment
	Add       [][]byte // certificates of new members
	Update    []byte   // a newer certificate of a member
	Remove    string   // fingerprint
	Delegates []Delegation
	Names     *NameShare

	Signature []byte
}

// Setting is a vault-wide choice that an admin signs. This version defines none.
type Setting struct{ Name, Value string }

// Critical reports whether a reader that does not know the setting must refuse the vault.
func (s Setting) Critical() bool { return strings.HasPrefix(s.Name, "!") }

var (
	settingName  = regexp.MustCompile(`^!?[a-z][a-z0-9-]{0,63}$`)
	settingValue = regexp.MustCompile(`^[!-~]+$`)
)

// Delegation gives a member a software key that stands in for one held by an agent.
type Delegation struct {
	Owner       string // the member's fingerprint
	WrappedTo   string // fingerprint of the member's key that opens Secret
	Certificate []byte
	Secret      []byte // a message that holds the secret key
}

// NameShare hands name keys to members.
type NameShare struct {
	Keys    []ID     // the one for new names first
	Readers []string // the members that Message is encrypted to
	Message []byte   // holds the keys, in the order of Keys
}

// ID returns the name that the record goes by.
func (r *Record) ID() ID { return sha256.Sum256(r.SignedText()) }

// Format returns the first vault format that has all of the record's lines.
func (r *Record) Format() int {
	if r.Grant != (ID{}) || len(r.Settings) > 0 || r.Assign != nil {
		return 2
	}
	return 1
}

// ChangesMembers reports whether the record does more than hand out keys.
func (r *Record) ChangesMembers() bool {
	return len(r.Add) > 0 || r.Update != nil || r.Remove != "" || r.Assign != nil || len(r.Settings) > 0
}

// SignedText returns the part of the record that the signature covers.
func (r *Record) SignedText() []byte {
	text := fmt.Appendf(nil, "%s%d\nnonce %x\nauthor %s %s\n", firstLinePrefix, r.Format(), r.Nonce, r.Author, r.Admission)
	if r.Grant != (ID{}) {
		text = fmt.Appendf(text, "grant %s\n", r.Grant)
	}
	for _, parent := range r.Parents {
		text = fmt.Appendf(text, "parent %s\n", parent)
	}
	if r.HideNames {
		text = append(text, "setting hide-names\n"...)
	}
	if r.AllowUnsigned {
		text = append(text, "setting allow-unsigned\n"...)
	}
	for _, s := range r.Settings {
		text = fmt.Appendf(text, "set %s %s\n", s.Name, s.Value)
	}
	if r.Assign != nil {
		text = fmt.Appendf(text, "role %s %s\n", r.Assign.Member, r.Assign.Role)
	}
	for _, certificate := range r.Add {
		text = fmt.Appendf(text, "add %s\n", toBase64(certificate))
	}
	if r.Update != nil {
		text = fmt.Appendf(text, "update %s\n", toBase64(r.Update))
	}
	if r.Remove != "" {
		text = fmt.Appendf(text, "remove %s\n", r.Remove)
	}
	for _, d := range r.Delegates {
		text = fmt.Appendf(text, "delegate %s %s %s %s\n", d.Owner, d.WrappedTo, toBase64(d.Certificate), toBase64(d.Secret))
	}
	if n := r.Names; n != nil {
		ids := make([]string, len(n.Keys))
		for i, id := range n.Keys {
			ids[i] = id.String()
		}
		text = fmt.Appendf(text, "names %s %s %s\n", strings.Join(ids, ","), strings.Join(n.Readers, ","), toBase64(n.Message))
	}
	return text
}

// Bytes returns the record as it is stored.
func (r *Record) Bytes() []byte {
	return fmt.Appendf(r.SignedText(), "signature %s\n%s", toBase64(r.Signature), lastLine)
}

// Parse reads a stored record without checking its signature. It disregards
// carriage returns, which git may add; otherwise a record has only one spelling.
func Parse(data []byte) (*Record, error) {
	text := strings.ReplaceAll(string(data), "\r", "")
	if !strings.HasSuffix(text, "\n"+lastLine) {
		return nil, ErrIncomplete
	}
	first, lines, _ := strings.Cut(strings.TrimSuffix(text, lastLine), "\n")
	if !isFirstLine(first + "\n") {
		return nil, errNotRecord
	}
	r := new(Record)
	number := 1
	for line := range strings.Lines(lines) {
		number++
		if fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6); !r.parseLine(fields[0], fields[1:]) {
			return nil, malformedLine(number)
		}
	}
	switch {
	case r.Signature == nil:
		return nil, errNoSignature
	case r.Author == "" || string(r.Bytes()) != text:
		return nil, errors.New("its lines are missing, repeated or out of order")
	}
	return r, nil
}

func (r *Record) parseLine(keyword string, args []string) (ok bool) {
	switch {
	case keyword == "nonce" && len(args) == 1:
		return decodeHex(r.Nonce[:], args[0])
	case keyword == "author" && len(args) == 2:
		r.Author = args[0]
		return isFingerprint(r.Author) && decodeHex(r.Admission[:], args[1])
	case keyword == "grant" && len(args) == 1:
		return decodeHex(r.Grant[:], args[0])
	case keyword == "parent" && len(args) == 1:
		parent, ok := ParseID(args[0])
		inOrder := len(r.Parents) == 0 || r.Parents[len(r.Parents)-1].Compare(parent) < 0
		r.Parents = append(r.Parents, parent)
		return ok && inOrder
	case keyword == "setting" && len(args) == 1 && args[0] == "hide-names":
		r.HideNames = true
		return true
	case keyword == "setting" && len(args) == 1 && args[0] == "allow-unsigned":
		r.AllowUnsigned = true
		return true
	case keyword == "set" && len(args) == 2:
		inOrder := len(r.Settings) == 0 || r.Settings[len(r.Settings)-1].Name < args[0]
		r.Settings = append(r.Settings, Setting{args[0], args[1]})
		return inOrder && settingName.MatchString(args[0]) && settingValue.MatchString(args[1])
	case keyword == "role" && len(args) == 2:
		role, ok := ParseRole(args[1])
		r.Assign = &Assignment{args[0], role}
		return ok && isFingerprint(args[0])
	case keyword == "add" && len(args) == 1:
		certificate := fromBase64(args[0])
		r.Add = append(r.Add, certificate)
		return certificate != nil
	case keyword == "update" && len(args) == 1:
		r.Update = fromBase64(args[0])
		return r.Update != nil
	case keyword == "remove" && len(args) == 1:
		r.Remove = args[0]
		return isFingerprint(r.Remove)
	case keyword == "delegate" && len(args) == 4:
		d := Delegation{args[0], args[1], fromBase64(args[2]), fromBase64(args[3])}
		r.Delegates = append(r.Delegates, d)
		return isFingerprint(d.Owner) && isFingerprint(d.WrappedTo) && d.Certificate != nil && d.Secret != nil
	case keyword == "names" && len(args) == 3:
		r.Names = parseNameShare(args[0], args[1], args[2])
		return r.Names != nil
	case keyword == "signature" && len(args) == 1:
		r.Signature = fromBase64(args[0])
		return r.Signature != nil
	}
	return false
}

func parseNameShare(keys, readers, message string) *NameShare {
	n := &NameShare{Message: fromBase64(message)}
	for key := range strings.SplitSeq(keys, ",") {
		id, ok := ParseID(key)
		if !ok {
			return nil
		}
		n.Keys = append(n.Keys, id)
	}
	for reader := range strings.SplitSeq(readers, ",") {
		if !isFingerprint(reader) {
			return nil
		}
		n.Readers = append(n.Readers, reader)
	}
	if n.Message == nil {
		return nil
	}
	return n
}

func isFingerprint(s string) bool {
	return (len(s) == 40 || len(s) == 64) && strings.Trim(s, "0123456789ABCDEF") == ""
}

func decodeHex(dst []byte, s string) bool {
	if len(s) != 2*len(dst) {
		return false
	}
	_, err := hex.Decode(dst, []byte(s))
	return err == nil
}

func toBase64(data []byte) string { return base64.StdEncoding.EncodeToString(data) }

// fromBase64 returns nil for malformed or empty input.
func fromBase64(s string) []byte {
	data, err := base64.StdEncoding.DecodeString(s)
	if err != nil || len(data) == 0 {
		return nil
	}
	return data
}
