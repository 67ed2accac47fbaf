package librepgp

import (
	"encoding/binary"
	"errors"
	"io"
	"math/bits"
)

// An octetString is LibrePGP's "simple octet string": it is written like an MPI,
// but keeps its leading zeros. It has the methods of go-crypto's packet fields.
type octetString []byte

func (s octetString) Bytes() []byte { return s }

func (s octetString) BitLength() uint16 {
	length := 8 * len(s)
	if length > 0 && s[0] != 0 {
		length -= bits.LeadingZeros8(s[0])
	}
	return uint16(length)
}

func (s octetString) EncodedBytes() []byte {
	return append(binary.BigEndian.AppendUint16(nil, s.BitLength()), s...)
}

func (s octetString) EncodedLength() uint16 { return uint16(2 + len(s)) }

// ReadFrom is never called, since go-crypto parses into fields of its own.
func (octetString) ReadFrom(io.Reader) (int64, error) { return 0, errors.ErrUnsupported }
