package algorithm

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"testing"
)

func TestPublishedVectors(t *testing.T) {
	const pattern = "0123456789abcdeffedcba9876543210"
	for _, v := range []struct {
		cipher             Cipher
		key, plain, sealed string
	}{
		// RFC 3713, appendix A.
		{11, pattern, pattern, "67673138549669730857065648eabe43"},
		{12, pattern + "0011223344556677", pattern, "b4993401b3e996f84ee5cee7d79b09b9"},
		{13, pattern + "00112233445566778899aabbccddeeff", pattern, "9acc237dff16d76c20ef7c919e3a7509"},
		// The example in Lai's thesis.
		{1, "00010002000300040005000600070008", "0000000100020003", "11fbed2b01986de5"},
	} {
		key, _ := hex.DecodeString(v.key)
		data, _ := hex.DecodeString(v.plain)
		block, err := v.cipher.NewBlock(key)
		if err != nil {
			t.Fatal(err)
		}
		if block.Encrypt(data, data); hex.EncodeToString(data) != v.sealed {
			t.Errorf("%v encrypts to %x", v.cipher, data)
		}
		if block.Decrypt(data, data); hex.EncodeToString(data) != v.plain {
			t.Errorf("%v decrypts to %x", v.cipher, data)
		}
	}
}

func TestEveryCipherInvertsItself(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for c := range ciphers {
		if !c.Supported() {
			continue
		}
		// The first round has only zeros, which IDEA treats specially.
		key, plain := make([]byte, c.KeySize()), make([]byte, c.BlockSize())
		for range 50 {
			block, err := c.NewBlock(key)
			if err != nil || block.BlockSize() != c.BlockSize() {
				t.Fatalf("%v: wrong sizes: %v", c, err)
			}
			got := make([]byte, len(plain))
			block.Encrypt(got, plain)
			if block.Decrypt(got, got); !bytes.Equal(got, plain) {
				t.Fatalf("%v under %x turns %x into %x", c, key, plain, got)
			}
			_, _ = random.Read(key)
			_, _ = random.Read(plain)
		}
	}
}
