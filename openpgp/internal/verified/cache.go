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
	digestBudget    = 24 << 20
)

func cacheable(t *checkpoint.Table) bool { return t.Segment <= maxCachedSegment }

// cache holds the results of verifications for all readers. When it is full it
// drops the least recently used. The caller of its methods holds mu, except for unpin.
var cache = segmentCache{blocks: budget.NewPool(blockSize, plaintextBudget/blockSize)}

type segmentCache struct {
	blocks *budget.Pool

	// mu also guards every reader's segments, history and queue. It is never
	// held while data is read, hashed or copied.
	mu          sync.Mutex
	plaintexts  list.List // of *plaintext, the most recently used last
	digests     list.List // of *digests, likewise
	digestBytes int
	workers     int // of all readers
}

// plaintext is a segment's content.
type plaintext struct {
	blocks []*budget.Buffer
	unread int64 // bytes not yet served
	pins   int   // reads that are copying from blocks
	owner  *segment
	place  *list.Element // nil unless in the cache
}

// digests holds the digests of a segment's pieces. The list never changes.
type digests struct {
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

// unpin ends a read of n bytes. If dropServed is set, the plaintext is dropped
// once all of it has been served, since the kernel's page cache then has it.
func (c *segmentCache) unpin(p *plaintext, n int, dropServed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.pins--
	p.unread -= int64(n)
	if p.place == nil || dropServed && p.unread <= 0 {
		c.dropPlaintext(p)
	}
}

func (c *segmentCache) pin(p *plaintext) {
	p.pins++
	c.plaintexts.MoveToBack(p.place)
}

func (c *segmentCache) touch(p *digests) { c.digests.MoveToBack(p.place) }

// reserve returns room for n bytes, and drops older plaintext to make it. It
// returns nil if running verifications and reads hold all the room.
func (c *segmentCache) reserve(n int64) *plaintext {
	p := &plaintext{blocks: make([]*budget.Buffer, 0, (n+blockSize-1)/blockSize), unread: n}
	for len(p.blocks) < cap(p.blocks) {
		if b := c.blocks.TryGet(); b != nil {
			p.blocks = append(p.blocks, b)
			continue
		}
		oldest := c.plaintexts.Front()
		if oldest == nil {
			p.release()
			return nil
		}
		c.dropPlaintext(oldest.Value.(*plaintext))
	}
	return p
}

// store caches the result of verifying s. plain may be nil.
func (c *segmentCache) store(s *segment, plain *plaintext, digestList []byte) {
	c.forget(s)
	if plain != nil {
		s.plain, plain.owner, plain.place = plain, s, c.plaintexts.PushBack(plain)
	}
	s.digests = &digests{list: digestList, owner: s}
	s.digests.place = c.digests.PushBack(s.digests)
	c.digestBytes += cap(digestList)
	for c.digestBytes > digestBudget && c.digests.Len() > 1 {
		c.dropDigests(c.digests.Front().Value.(*digests))
	}
}

func (c *segmentCache) forget(s *segment) {
	if s.plain != nil {
		c.dropPlaintext(s.plain)
	}
	if s.digests != nil {
		c.dropDigests(s.digests)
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

func (c *segmentCache) dropDigests(p *digests) {
	c.digests.Remove(p.place)
	c.digestBytes -= cap(p.list)
	p.owner.digests = nil
}
