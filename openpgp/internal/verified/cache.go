package verified

import (
	"container/list"
	"sync"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/checkpoint"
)

const (
	blockSize = 128 << 10
	// maxCachedSegment is the largest segment whose plaintext is kept.
	maxCachedSegment = 4 << 20

	plaintextBudget = 28 << 20
	proofBudget     = 24 << 20
)

func cacheable(t *checkpoint.Table) bool { return t.Segment <= maxCachedSegment }

// cache holds what passes have left, for all readers, and drops what was used longest ago.
var cache = segmentCache{blocks: budget.NewPool(blockSize, plaintextBudget/blockSize)}

type segmentCache struct {
	blocks *budget.Pool

	// mu also guards every reader's segments, pattern and queue. It is never
	// held while data is read, hashed or copied.
	mu         sync.Mutex
	plaintexts list.List // of *plaintext, the most recently used last
	proofs     list.List // of *proofs, likewise
	proofBytes int
	workers    int     // of all readers
	streams    streams // likewise
}

// plaintext is a segment's content.
type plaintext struct {
	blocks []*budget.Buffer
	unread int64 // bytes not yet served
	pins   int   // reads that are copying from blocks
	owner  *segment
	place  *list.Element // nil unless in the cache
}

// proofs is a segment's list of proofs. The list never changes.
type proofs struct {
	list  []byte
	owner *segment
	place *list.Element
}

func (p *plaintext) copyTo(dst []byte, off int64) {
	for len(dst) > 0 {
		n := copy(dst, p.blocks[off/blockSize].B[off%blockSize:])
		dst, off = dst[n:], off+int64(n)
	}
}

func (p *plaintext) release() {
	for _, b := range p.blocks {
		b.Release()
	}
	p.blocks = nil
}

// unpin ends a read of n bytes. If spend is set, plaintext goes once all of it
// has been served: the caller has a cache of its own. Unlike the other
// methods, it takes mu itself.
func (c *segmentCache) unpin(p *plaintext, n int, spend bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.pins--
	p.unread -= int64(n)
	if p.place == nil || spend && p.unread <= 0 {
		c.dropPlaintext(p)
	}
}

func (c *segmentCache) pin(p *plaintext) {
	p.pins++
	c.plaintexts.MoveToBack(p.place)
}

func (c *segmentCache) touch(p *proofs) { c.proofs.MoveToBack(p.place) }

// reserve returns room for n bytes, or nil if passes under way hold it all.
func (c *segmentCache) reserve(n int64) *plaintext {
	p := newPlaintext(n)
	for len(p.blocks) < cap(p.blocks) {
		if !c.extend(p) {
			p.release()
			return nil
		}
	}
	return p
}

// newPlaintext returns a plaintext of n bytes that has no blocks yet.
func newPlaintext(n int64) *plaintext {
	return &plaintext{blocks: make([]*budget.Buffer, 0, (n+blockSize-1)/blockSize), unread: n}
}

// extend gives p one more block, and reports whether there was one.
func (c *segmentCache) extend(p *plaintext) bool {
	for {
		if b := c.blocks.TryGet(); b != nil {
			p.blocks = append(p.blocks, b)
			return true
		}
		oldest := c.plaintexts.Front()
		if oldest == nil {
			return false
		}
		c.dropPlaintext(oldest.Value.(*plaintext))
	}
}

// store makes the result of a pass the entry of s. plain may be nil.
func (c *segmentCache) store(s *segment, plain *plaintext, proofList []byte) {
	c.forget(s)
	if plain != nil {
		s.plain, plain.owner, plain.place = plain, s, c.plaintexts.PushBack(plain)
	}
	s.proofs = &proofs{list: proofList, owner: s}
	s.proofs.place = c.proofs.PushBack(s.proofs)
	c.proofBytes += cap(proofList)
	for c.proofBytes > proofBudget && c.proofs.Len() > 1 {
		c.dropProofs(c.proofs.Front().Value.(*proofs))
	}
}

func (c *segmentCache) forget(s *segment) {
	if s.plain != nil {
		c.dropPlaintext(s.plain)
	}
	if s.proofs != nil {
		c.dropProofs(s.proofs)
	}
}

// dropPlaintext takes p out of the cache. Its last reader frees it.
func (c *segmentCache) dropPlaintext(p *plaintext) {
	if p.place != nil {
		c.plaintexts.Remove(p.place)
		p.place, p.owner.plain = nil, nil
	}
	if p.pins == 0 {
		p.release()
	}
}

func (c *segmentCache) dropProofs(p *proofs) {
	c.proofs.Remove(p.place)
	c.proofBytes -= cap(p.list)
	p.owner.proofs = nil
}
