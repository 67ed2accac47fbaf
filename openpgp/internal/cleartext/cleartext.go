// Package cleartext frames signed text that stays readable (RFC 9580, section 7).
//
// Such a message is a BEGIN line, headers, the text, and an armored signature.
// A line of the text that starts with a dash is escaped with another. The
// signature covers the lines without their trailing blanks, joined by CRLF.
// [Write] and [Read] add and remove that frame; the caller signs and verifies.
package cleartext

import (
	"bytes"
	"crypto"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/fault"
)

// MaxSize is the longest text, which is held in memory.
const MaxSize = 64 << 20

const (
	beginAny       = "-----BEGIN PGP "
	beginText      = "-----BEGIN PGP SIGNED MESSAGE-----"
	beginSignature = "-----BEGIN PGP SIGNATURE-----"

	// maxLine is the longest line that GnuPG verifies.
	maxLine = 19990
)

// Write frames text into dst, up to where the armored signature goes, and
// writes what sig must cover to hash.
func Write(dst *bytes.Buffer, hash io.Writer, text io.Reader, sig *packet.Signature) error {
	data, err := readAll(text, MaxSize)
	if err != nil {
		return err
	}
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return fault.Unsupportedf("a cleartext signature over data that is not UTF-8 text; make a detached one")
	}
	dst.WriteString(beginText + "\n")
	if sig.Version < 6 {
		fmt.Fprintf(dst, "Hash: %s\n", hashName(sig.Hash))
	}
	dst.WriteByte('\n')
	var separator []byte
	// The last line ending belongs to the frame and is not signed.
	for line := range bytes.SplitSeq(bytes.TrimSuffix(data, []byte("\n")), []byte("\n")) {
		if line = trimLine(line); len(line) > maxLine {
			return fault.Limitf("a line is longer than %d bytes; make a detached signature", maxLine)
		}
		if bytes.HasPrefix(line, []byte("-")) || bytes.HasPrefix(line, []byte("From ")) {
			dst.WriteString("- ")
		}
		dst.Write(line)
		dst.WriteByte('\n')
		if _, err := hash.Write(append(separator, line...)); err != nil {
			return err
		}
		separator = append(separator[:0], "\r\n"...)
	}
	return nil
}

// Header returns the header of literal data that a version 5 signature covers
// besides the text.
func Header() *packet.LiteralData { return &packet.LiteralData{Format: 't'} }

func hashName(h crypto.Hash) string { return strings.ReplaceAll(h.String(), "-", "") }

func trimLine(line []byte) []byte { return bytes.TrimRight(line, " \t\r\n") }

func readAll(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err == nil && len(data) > limit {
		err = fault.Limitf("cleartext is longer than %d MiB; use a detached signature", MaxSize>>20)
	}
	return data, err
}

// Begins reports whether data that starts with head is signed text.
func Begins(head []byte) bool {
	_, ok := skipPreamble(undoMailChanges(head))
	return ok
}

// quotedBegin matches the first line of signed text that a mail program has
// quoted or an editor has indented. The group is what they put before each line.
var quotedBegin = regexp.MustCompile(`(?m)^([> \t]+)` + beginText)

// undoMailChanges gives data LF line ends if its BEGIN line ends in CR alone, and
// removes the quoting if it has no armor that is not quoted.
func undoMailChanges(data []byte) []byte {
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	_, after, found := bytes.Cut(data, []byte(beginText))
	if !found {
		return data
	}
	if after = bytes.TrimLeft(after, " \t"); bytes.HasPrefix(after, []byte("\r")) && !bytes.HasPrefix(bytes.TrimLeft(after, "\r"), []byte("\n")) {
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	if bytes.HasPrefix(data, []byte(beginAny)) || bytes.Contains(data, []byte("\n"+beginAny)) {
		return data
	}
	match := quotedBegin.FindSubmatch(data)
	if match == nil {
		return data
	}
	var unquoted []byte
	for line := range bytes.Lines(data) {
		// An empty line, or one that was quoted already, often gets no space.
		text, ok := bytes.CutPrefix(line, match[1])
		if !ok {
			text = bytes.TrimPrefix(line, trimLine(match[1]))
		}
		unquoted = append(unquoted, text...)
	}
	return unquoted
}

// skipPreamble returns what follows the first BEGIN line, and whether that line
// starts signed text.
func skipPreamble(data []byte) (rest []byte, ok bool) {
	rest = data
	for line := range bytes.Lines(rest) {
		if rest = rest[len(line):]; bytes.HasPrefix(line, []byte(beginAny)) {
			return rest, string(trimLine(line)) == beginText
		}
	}
	return nil, false
}

// Read returns the text that is signed, with LF between its lines, and the rest of r
// from the armored signature on.
func Read(r io.Reader) (text, signature []byte, err error) {
	// The frame adds escapes, CRs and the signature to the text.
	data, err := readAll(r, 2*MaxSize+1<<20)
	if err != nil {
		return nil, nil, err
	}
	rest, ok := skipPreamble(undoMailChanges(data))
	if !ok {
		return nil, nil, fault.Corruptf("no signed text found")
	}
	inHeaders := true
	for raw := range bytes.Lines(rest) {
		switch line := trimLine(raw); {
		case inHeaders && len(line) == 0:
			inHeaders = false
		case inHeaders && !isHashHeader(line):
			// Readers would take it for part of the signed text.
			return nil, nil, fault.Corruptf("signed text has a header other than Hash")
		case inHeaders:
		case string(line) == beginSignature:
			return bytes.TrimSuffix(text, []byte("\n")), rest, nil
		default:
			text = append(append(text, trimLine(bytes.TrimPrefix(raw, []byte("- ")))...), '\n')
		}
		rest = rest[len(raw):]
	}
	return nil, nil, fault.Corruptf("signed text ends without its signature")
}

func isHashHeader(line []byte) bool {
	names, ok := strings.CutPrefix(string(line), "Hash:")
	for name := range strings.SplitSeq(names, ",") {
		switch strings.ToUpper(strings.TrimSpace(name)) {
		case "MD5", "SHA1", "RIPEMD160", "SHA224", "SHA256", "SHA384", "SHA512", "SHA3-256", "SHA3-512":
		default:
			return false
		}
	}
	return ok
}
