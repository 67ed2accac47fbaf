package openfile

import (
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
)

const (
	// streamFrom is the size at which a file that is written from its start
	// begins to be encrypted as it arrives.
	streamFrom = 256 << 10
	// maxStreams bounds the files that are encrypted as they are written.
	// Further ones use their overlays.
	maxStreams = 8
)

// content is the plaintext of an open file: an overlay of changed blocks on a base.
//
// A file that is written in order from its start is streamed instead: it goes straight
// into a draft, and the overlay knows only its size. Any other use of the content
// finishes the stream, whose message then becomes the base.
type content struct {
	*overlay.Overlay
	table *Table

	base       *message.Stored // the stored version, a finished stream, or nil
	ownsBase   bool            // it is closed with the content
	baseIsAll  bool            // it is a finished stream, and nothing has changed since
	stream     *message.Draft
	sequential int64 // how much has been written in order from 0, or -1
}

// reset drops the stream, and starts an unchanged overlay on base, which may be nil.
func (c *content) reset(base *message.Stored, owned bool) {
	c.dropStream()
	c.setBase(base, owned)
}

func (c *content) setBase(base *message.Stored, owned bool) {
	if c.Overlay != nil {
		c.Close()
	}
	if c.ownsBase && c.base != base {
		c.base.Close()
	}
	var size int64
	if c.sequential = 0; base != nil && base.Size > 0 {
		size, c.sequential = base.Size, -1
	}
	c.base, c.ownsBase, c.baseIsAll, c.Overlay = base, owned, false, c.table.overlays.New(baseOf{c}, size)
}

// baseOf lets the base be swapped for an equal one beneath the overlay.
type baseOf struct{ c *content }

func (b baseOf) ReadAt(p []byte, off int64) (int, error) { return b.c.base.ReadAt(p, off) }

// wantsStream reports whether a write of the given range should start a stream.
func (c *content) wantsStream(e overlay.Extent) bool {
	return c.stream == nil && e.Start == c.sequential && e.End > streamFrom
}

// write appends to the stream if there is one, and otherwise writes to the overlay.
func (c *content) write(p []byte, off int64) (int, error) {
	if c.stream != nil {
		n, err := c.stream.Write(p)
		if err != nil {
			return 0, err
		}
		return n, c.Truncate(max(off+int64(n), c.Size()))
	}
	n, err := c.WriteAt(p, off)
	if off == c.sequential {
		c.sequential += int64(n)
	} else {
		c.sequential = -1
	}
	return n, err
}

// startStream moves what has been written so far into a draft from newDraft,
// unless too many files are being streamed.
func (c *content) startStream(newDraft func() (*message.Draft, error)) error {
	if c.table.streams.Add(1) > maxStreams {
		c.table.streams.Add(-1)
		return nil
	}
	d, err := newDraft()
	if err != nil {
		c.table.streams.Add(-1)
		return err
	}
	c.stream = d
	if _, err := c.WriteRange(d, overlay.Extent{End: c.sequential}); err != nil {
		c.dropStream()
		return err
	}
	size := c.Size()
	c.setBase(nil, false)
	return c.Truncate(size)
}

// fillStream writes to the stream, if any, the zeros that follow it in the content.
func (c *content) fillStream() error {
	d := c.stream
	if d == nil || !d.TakesMore() {
		return nil
	}
	_, err := c.WriteRange(d, overlay.Extent{Start: d.Written(), End: c.Size()})
	return err
}

// finishStream ends the stream, if any, and makes its message the base.
func (c *content) finishStream() error {
	if c.stream == nil {
		return nil
	}
	m, err := c.stream.Finish()
	if err != nil {
		return err
	}
	c.stream = nil
	c.table.streams.Add(-1)
	size := c.Size()
	c.setBase(m, true)
	c.baseIsAll = m.Size == size
	return c.Truncate(size)
}

func (c *content) dropStream() {
	if c.stream != nil {
		c.stream.Close()
		c.stream = nil
		c.table.streams.Add(-1)
	}
}

// draft returns the stream, or else the finished stream that is the base, or nil.
func (c *content) draft() *message.Draft {
	if c.stream == nil && c.ownsBase {
		return c.base.Draft
	}
	return c.stream
}
