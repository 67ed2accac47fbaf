package openpgp

import (
	"context"
	"errors"
	"io"

	"pgpfs/openpgp/internal/content"
	"pgpfs/openpgp/internal/stableread"
)

// SalvageUnverified writes to dst as much of any encrypted message's content as
// can be decrypted, and returns its length. It is the last resort for a message
// that is cut short. Nothing is authenticated: whoever could change the message
// could have changed the content, and can learn some of it from the outcome.
//
// Damage is an error only if it leaves no content at all.
func SalvageUnverified(ctx context.Context, dst io.Writer, src io.ReaderAt, size int64, o Options) (int64, error) {
	source := stableread.New(src, size)
	outer, err := scan(source.Pass(ctx), nil)
	if err != nil {
		return 0, err
	}
	outer.data.Unverified = true
	key, err := findSessionKey(ctx, source, outer, o)
	if err != nil {
		return 0, err
	}
	plain, err := outer.data.Decrypt(key)
	if err != nil {
		return 0, err
	}
	counted := &countingWriter{dst: dst}
	_, _, err = content.Read(ctx, counted, plain, content.Options{})
	if counted.n > 0 && (errors.Is(err, ErrCorrupt) || errors.Is(err, ErrUnsupported)) {
		err = nil
	}
	return counted.n, err
}

type countingWriter struct {
	dst io.Writer
	n   int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.dst.Write(p)
	w.n += int64(n)
	return n, err
}
