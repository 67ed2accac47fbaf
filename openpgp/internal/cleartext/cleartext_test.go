package cleartext

import (
	"bytes"
	"crypto"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const tail = beginSignature + "\n\nAAAA\n"

func TestRead(t *testing.T) {
	const message = "\ufeffintro\r\n" + beginText + "\r\nHash: SHA256, sha512\r\n\r\n- -dash \t\r\n- \r\n\r\nlast\r\n" + tail
	text, signature, err := Read(strings.NewReader(message))
	if err != nil || string(text) != "-dash\n\n\nlast" || string(signature) != tail {
		t.Errorf("got %q, %q, %v", text, signature, err)
	}
}

func TestReadAsMailProgramsLeaveIt(t *testing.T) {
	const message = beginText + "\nHash: SHA256\n\n- -dash\n\n> quoted\n indented\n" + tail
	quoted := "A wrote:\n> " + strings.ReplaceAll(message, "\n", "\n> ")
	for name, saved := range map[string]string{
		"CR":                strings.ReplaceAll(message, "\n", "\r"),
		"quoted":            quoted,
		"quoted, no space":  strings.NewReplacer("> \n", ">\n", "> >", ">>").Replace(quoted),
		"quoted, CR":        strings.ReplaceAll(quoted, "\n", "\r"),
		"indented":          strings.ReplaceAll("\n"+message, "\n", "\n    "),
		"below a quotation": "> " + beginText + "\n>\n> other\n" + message,
	} {
		text, signature, err := Read(strings.NewReader(saved))
		if err != nil || !Begins([]byte(saved)) || string(text) != "-dash\n\n> quoted\n indented" || string(signature) != tail {
			t.Errorf("%s: got %q, %q, %v", name, text, signature, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for message, want := range map[string]string{
		beginText + "\nComment: pay B\n\ntext\n" + tail: "other than Hash",
		beginText + "\nHash: pay B\n\ntext\n" + tail:    "other than Hash",
		beginText + "\n\ntext\n- " + tail:               "without its signature",
		tail:                                            "no signed text",
	} {
		if _, _, err := Read(strings.NewReader(message)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", message, err, want)
		}
	}
}

func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("From me\r\n- x \n" + tail + "\n\n"))
	f.Add([]byte(beginText + "\nHash: SHA1\n\ntext\n" + tail))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, signature, err := Read(bytes.NewReader(data)); err == nil && !bytes.HasSuffix(undoMailChanges(data), signature) {
			t.Fatalf("the signature %q is not the end of the message", signature)
		}
		var framed, hashed bytes.Buffer
		if Write(&framed, &hashed, bytes.NewReader(data), &packet.Signature{Version: 4, Hash: crypto.SHA256}) != nil {
			return
		}
		text, signature, err := Read(strings.NewReader(framed.String() + tail))
		if err != nil || string(signature) != tail || strings.ReplaceAll(string(text), "\n", "\r\n") != hashed.String() {
			t.Fatalf("signed %q but read %q, %v", hashed.String(), text, err)
		}
	})
}
