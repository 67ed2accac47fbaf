// Package overlay holds the unsaved content of an open file as changed blocks
// over its last saved version. Blocks stay in memory while a shared budget
// lasts, and then go to a scratch file under a key that exists only in memory.
package overlay

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"
)

// BlockSize is the unit in which changes are kept.
const BlockSize = 32 << 10

// An Overlay is a file's content. ReadAt and WriteTo may run concurrently with
// each other; every other method needs exclusive use.
type Overlay struct {
	pool *Pool
	size int64

	// Where there is no block, the first baseLen bytes come from base and the
	// rest are zero. Bytes of a block beyond size are zero too.
	base    io.ReaderAt
	baseLen int64
	cached  map[int64]*block
	scratch scratch

	// What changed since MarkLogged.
	floor         int64
	unlogged      map[int64]Extent
	unloggedBytes int64
}

// An Extent is the byte range [Start, End).
type Extent = struct{ Start, End int64 }

// New returns an unchanged overlay over the first size bytes of base.
func (p *Pool) New(base io.ReaderAt, size int64) *Overlay {
	return &Overlay{pool: p, size: size, base: base, baseLen: size, floor: size, scratch: scratch{create: p.newScratch}}
}

// SpillTo makes the overlay use another kind of scratch file than its pool's.
func (o *Overlay) SpillTo(create func() (ScratchFile, error)) { o.scratch.create = create }

// Size is the length of the content.
func (o *Overlay) Size() int64 { return o.size }

// ReadAt implements io.ReaderAt.
func (o *Overlay) ReadAt(p []byte, off int64) (int, error) {
	var atEnd error
	if rest := max(0, o.size-off); rest < int64(len(p)) {
		p, atEnd = p[:rest], io.EOF
	}
	for done := 0; done < len(p); {
		n, err := o.readRun(p[done:], off+int64(done))
		if err != nil {
			return done, err
		}
		done += n
	}
	return len(p), atEnd
}

// readRun reads from one changed block, or up to the next one.
func (o *Overlay) readRun(p []byte, off int64) (int, error) {
	index := off / BlockSize
	if b := o.cached[index]; b != nil {
		return copy(p, b[off%BlockSize:BlockSize]), nil
	}
	if o.scratch.has(index) {
		b := o.pool.get()
		defer o.pool.put(b)
		if err := o.scratch.read(index, b); err != nil {
			return 0, err
		}
		return copy(p, b[off%BlockSize:BlockSize]), nil
	}
	next := index + 1
	for next*BlockSize < off+int64(len(p)) && !o.changed(next) {
		next++
	}
	p = p[:min(int64(len(p)), next*BlockSize-off)]
	return len(p), o.readBase(p, off)
}

func (o *Overlay) changed(index int64) bool { return o.cached[index] != nil || o.scratch.has(index) }

func (o *Overlay) readBase(p []byte, off int64) error {
	want := int(min(int64(len(p)), max(0, o.baseLen-off)))
	clear(p[want:])
	if want == 0 {
		return nil
	}
	n, err := o.base.ReadAt(p[:want], off)
	if n == want {
		return nil
	}
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// WriteAt implements io.WriterAt.
func (o *Overlay) WriteAt(p []byte, off int64) (done int, err error) {
	for done < len(p) {
		at := off + int64(done)
		index, within := at/BlockSize, at%BlockSize
		b, err := o.blockForWrite(index, within == 0 && len(p)-done >= BlockSize)
		if err != nil {
			return done, err
		}
		n := copy(b[within:BlockSize], p[done:])
		done += n
		o.size = max(o.size, at+int64(n))
		o.noteChange(index, Extent{at, at + int64(n)})
	}
	return done, nil
}

// blockForWrite brings a block into memory, without its content if the caller
// will overwrite all of it.
func (o *Overlay) blockForWrite(index int64, whole bool) (*block, error) {
	if b := o.cached[index]; b != nil {
		return b, nil
	}
	if o.pool.exhausted() {
		if err := o.spill(); err != nil {
			return nil, err
		}
	}
	b := o.pool.get()
	var err error
	switch {
	case whole:
	case o.scratch.has(index):
		err = o.scratch.read(index, b)
	default:
		err = o.readBase(b[:BlockSize], index*BlockSize)
	}
	if err != nil {
		o.pool.put(b)
		return nil, err
	}
	if o.cached == nil {
		o.cached = map[int64]*block{}
	}
	o.cached[index] = b
	return b, nil
}

// spill moves this overlay's blocks from memory to scratch.
func (o *Overlay) spill() error {
	sealed := o.pool.get()
	defer o.pool.put(sealed)
	for _, index := range slices.Sorted(maps.Keys(o.cached)) {
		if err := o.scratch.write(index, o.cached[index], sealed); err != nil {
			return err
		}
		o.uncache(index)
	}
	return nil
}

func (o *Overlay) uncache(index int64) {
	o.pool.put(o.cached[index])
	delete(o.cached, index)
}

// Truncate sets the length. New bytes are zero and cost nothing.
func (o *Overlay) Truncate(size int64) error {
	if size >= o.size {
		o.size = size
		return nil
	}
	if last := size / BlockSize; size%BlockSize != 0 && o.changed(last) {
		b, err := o.blockForWrite(last, false)
		if err != nil {
			return err
		}
		clear(b[size%BlockSize : BlockSize])
	}
	firstGone := (size + BlockSize - 1) / BlockSize
	for index := range o.cached {
		if index >= firstGone {
			o.uncache(index)
		}
	}
	o.scratch.dropFrom(firstGone)
	for index, e := range o.unlogged {
		if e.Start >= size {
			delete(o.unlogged, index)
			o.unloggedBytes -= e.End - e.Start
		}
	}
	o.size, o.baseLen, o.floor = size, min(o.baseLen, size), min(o.floor, size)
	return nil
}

// WriteTo writes the whole content to w.
func (o *Overlay) WriteTo(w io.Writer) (int64, error) { return o.WriteRange(w, Extent{0, o.size}) }

// WriteRange writes part of the content to w.
func (o *Overlay) WriteRange(w io.Writer, e Extent) (written int64, err error) {
	buf := copyBuffers.Get().(*[copySize]byte)
	defer copyBuffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{w}, io.NewSectionReader(o, e.Start, e.End-e.Start), buf[:])
}

// Close frees the overlay's memory and scratch file.
func (o *Overlay) Close() {
	for index := range o.cached {
		o.uncache(index)
	}
	o.scratch.close()
}

func (o *Overlay) noteChange(index int64, e Extent) {
	if o.unlogged == nil {
		o.unlogged = map[int64]Extent{}
	}
	merged, growth := o.merge(index, e)
	o.unlogged[index] = merged
	o.unloggedBytes += growth
}

// merge returns the unlogged range of a block once e has been written to it.
func (o *Overlay) merge(index int64, e Extent) (merged Extent, growth int64) {
	earlier, ok := o.unlogged[index]
	if ok {
		e = Extent{min(earlier.Start, e.Start), max(earlier.End, e.End)}
	}
	return e, e.End - e.Start - (earlier.End - earlier.Start)
}

// Changes turn one content into another: truncate to Floor, extend to the new
// size, then copy the extents from the new content.
type Changes struct {
	Floor   int64
	Extents []Extent
}

// Bytes is the length of all extents.
func (c Changes) Bytes() (n int64) {
	for _, e := range c.Extents {
		n += e.End - e.Start
	}
	return n
}

// add takes extents in order.
func (c *Changes) add(e Extent) {
	if last := len(c.Extents) - 1; last >= 0 && c.Extents[last].End == e.Start {
		c.Extents[last].End = e.End
	} else {
		c.Extents = append(c.Extents, e)
	}
}

// Unlogged returns the changes since the last MarkLogged.
func (o *Overlay) Unlogged() Changes {
	c := Changes{Floor: o.floor}
	for _, index := range slices.Sorted(maps.Keys(o.unlogged)) {
		e := o.unlogged[index]
		c.add(Extent{e.Start, min(e.End, o.size)})
	}
	return c
}

// UnloggedBytes bounds the length of Unlogged's extents once next has been written too.
func (o *Overlay) UnloggedBytes(next Extent) int64 {
	total := o.unloggedBytes
	for at := next.Start; at < next.End; at = (at/BlockSize + 1) * BlockSize {
		_, growth := o.merge(at/BlockSize, Extent{at, min(next.End, (at/BlockSize+1)*BlockSize)})
		total += growth
	}
	return total
}

// MarkLogged starts a new period for Unlogged.
func (o *Overlay) MarkLogged() { o.floor, o.unlogged, o.unloggedBytes = o.size, nil, 0 }

// MarkUnlogged makes Unlogged return all changes to the base, for a new log.
func (o *Overlay) MarkUnlogged() {
	all := o.Changed()
	o.MarkLogged()
	o.floor = all.Floor
	for _, e := range all.Extents {
		for at := e.Start; at < e.End; at += BlockSize {
			o.noteChange(at/BlockSize, Extent{at, min(at+BlockSize, e.End)})
		}
	}
}

// Changed returns all changes to the base, in whole blocks.
func (o *Overlay) Changed() Changes {
	c := Changes{Floor: o.baseLen}
	indexes := slices.AppendSeq(slices.Collect(maps.Keys(o.cached)), maps.Keys(o.scratch.slots))
	slices.Sort(indexes)
	for _, index := range slices.Compact(indexes) {
		c.add(Extent{index * BlockSize, min((index+1)*BlockSize, o.size)})
	}
	return c
}

// Equals reports whether the content is the first Size bytes of other.
func (o *Overlay) Equals(other io.ReaderAt) bool {
	ours, theirs := make([]byte, copySize), make([]byte, copySize)
	for off := int64(0); off < o.size; off += copySize {
		n := int(min(copySize, o.size-off))
		got, _ := o.ReadAt(ours[:n], off)
		wanted, _ := other.ReadAt(theirs[:n], off)
		if got < n || wanted < n || !bytes.Equal(ours[:n], theirs[:n]) {
			return false
		}
	}
	return true
}
