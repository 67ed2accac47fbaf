// Package xattrs encodes a file's extended attributes for its signed label.
package xattrs

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"
)

// Encode returns the attributes in order of name, each as a one-byte name
// length, a two-byte value length, the name and the value. The caller keeps
// names and values within those lengths.
func Encode(attrs map[string][]byte) []byte {
	var out []byte
	for _, name := range slices.Sorted(maps.Keys(attrs)) {
		out = binary.BigEndian.AppendUint16(append(out, byte(len(name))), uint16(len(attrs[name])))
		out = append(append(out, name...), attrs[name]...)
	}
	return out
}

// Decode reverses Encode. The values share data's memory.
func Decode(data []byte) (map[string][]byte, error) {
	const headerSize = 3
	attrs := map[string][]byte{}
	for len(data) >= headerSize {
		nameEnd := headerSize + int(data[0])
		end := nameEnd + int(binary.BigEndian.Uint16(data[1:]))
		if end > len(data) {
			break
		}
		attrs[string(data[headerSize:nameEnd])], data = data[nameEnd:end:end], data[end:]
	}
	if len(data) > 0 {
		return nil, errors.New("malformed extended attributes")
	}
	return attrs, nil
}
