package openpgp

import (
	"io"
	"sync"
	"sync/atomic"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/layout"
	"pgpfs/openpgp/internal/seipd"
)

// Content passes in batches through three steps, each of which must see them in order:
//
//	hash:    signature hash and checkpoints, then the literal packet's framing
//	encrypt: the cipher, and the MDC with it
//	store:   the encrypted packet's framing, then the destination
//
// In a long message each step has a goroutine for as long as it has work, so an
// idle Writer holds neither goroutines nor batches. The start of a message, its
// end, and any batch for which the process has no buffers left, go through the
// steps in the caller's goroutine.
//
// Where the processor has the fused kernel of package cfb, the encrypt step also
// does the work of the hash step, in little more time than it takes alone.
const (
	hashStep = iota
	encryptStep
	storeStep
	steps
)

const (
	batchSize   = 512 << 10
	maxInFlight = 10
	// batchSlack covers what the steps add to a batch, and what they carry over.
	batchSlack = 16 << 10
	// inlineBytes is how much of a message is handled in the caller's goroutine,
	// since starting others would cost more than it saves.
	inlineBytes = 256 << 10
)

var batchPool = budget.NewPool(batchSize+batchSlack, 32)

// batch is a part of the content that is passing through the steps.
// Each step reads data and writes into spare.
type batch struct {
	buffers     [2]*budget.Buffer
	data, spare []byte
	last        bool
}

func newBatch() batch {
	const fallback = maxPending + batchSlack
	b := batch{buffers: [2]*budget.Buffer{batchPool.Get(fallback), batchPool.Get(fallback)}}
	b.data, b.spare = b.buffers[0].B[:0], b.buffers[1].B[:0]
	return b
}

func (b *batch) advance(out []byte) { b.data, b.spare = out, b.data[:0] }

func (b *batch) release() {
	b.buffers[0].Release()
	b.buffers[1].Release()
}

type pipeline struct {
	// Each of the next three groups of fields is used by one step only.
	recorder *checkpoint.Recorder
	onePass  []byte // nil once written
	literal  layout.Framer

	sealer seipd.Sealer
	fused  *cfb.Sealer // the sealer's cipher, if it can compute the signature's hash too

	header []byte // nil once written
	outer  layout.Framer
	dst    io.Writer

	submitted int64
	slots     chan struct{} // one per batch in flight
	busy      sync.WaitGroup
	err       atomic.Pointer[error]

	mu      sync.Mutex
	queues  [steps][]batch
	running [steps]bool
}

func (p *pipeline) firstStep() int {
	if p.fused != nil {
		return encryptStep
	}
	return hashStep
}

func (p *pipeline) fail(err error) { p.err.CompareAndSwap(nil, &err) }

func (p *pipeline) failure() error {
	if err := p.err.Load(); err != nil {
		return *err
	}
	return nil
}

// submit starts a batch with a copy of first and of as much of more as fits. It
// returns how much of more that was.
func (p *pipeline) submit(first, more []byte) int {
	inline := p.submitted < inlineBytes
	if !inline {
		if p.slots == nil {
			p.slots = make(chan struct{}, maxInFlight)
		}
		p.slots <- struct{}{}
	}
	b := newBatch()
	n := min(len(more), min(cap(b.data), cap(b.spare))-batchSlack-len(first))
	b.data = append(append(b.data, first...), more[:n]...)
	p.submitted += int64(len(b.data))
	if !inline && b.buffers[0].Pooled() && b.buffers[1].Pooled() {
		p.enqueue(p.firstStep(), b)
		return n
	}
	if !inline {
		<-p.slots
	}
	p.drain()
	for step := p.firstStep(); step < steps; step++ {
		p.do(step, &b)
	}
	b.release()
	return n
}

// finish writes the rest of the content, and then the packet that sign returns.
func (p *pipeline) finish(rest []byte, sign func(*checkpoint.Table) ([]byte, error)) error {
	p.drain()
	b := newBatch()
	defer b.release()
	b.data, b.last = append(b.data, rest...), true
	switch {
	case p.failure() != nil:
	case p.fused != nil: // this leaves only the signature to encrypt
		b.data, b.spare = b.data[:0], p.hashAndEncrypt(b.spare, b.data, true)
	default:
		p.do(hashStep, &b)
	}
	if p.failure() == nil {
		signature, err := sign(p.recorder.Table())
		if err != nil {
			p.fail(err)
		}
		b.data = append(b.data, signature...)
	}
	if p.failure() == nil {
		b.advance(p.sealer.Append(b.spare, b.data, true))
	}
	p.do(storeStep, &b)
	return p.failure()
}

// drain waits until no batch is in flight.
func (p *pipeline) drain() { p.busy.Wait() }

func (p *pipeline) do(step int, b *batch) {
	if p.failure() != nil {
		return
	}
	switch {
	case step == hashStep:
		p.recorder.Add(b.data)
		b.advance(p.frame(b.spare, b.data, b.last))
	case step == encryptStep && p.fused != nil:
		b.advance(p.hashAndEncrypt(b.spare, b.data, b.last))
	case step == encryptStep:
		b.advance(p.sealer.Append(b.spare, b.data, b.last))
	default:
		b.advance(p.outer.Append(append(b.spare, p.header...), b.data, b.last))
		p.header = nil
		if err := writeAll(p.dst, b.data); err != nil {
			p.fail(err)
		}
	}
}

// frame appends what content adds to the inner stream.
func (p *pipeline) frame(dst, content []byte, last bool) []byte {
	dst, p.onePass = append(dst, p.onePass...), nil
	return p.literal.Append(dst, content, last)
}

// hashAndEncrypt does the first two steps, but does not end the encrypted stream.
func (p *pipeline) hashAndEncrypt(dst, content []byte, last bool) []byte {
	for more := true; more; {
		part := content[:min(len(content), cfb.Stride)]
		content = content[len(part):]
		more = len(content) > 0
		at := len(dst)
		dst = p.frame(dst, part, last && !more)
		plain := dst[at:]
		p.recorder.AddWith(part, func(chain, blocks []byte) int {
			encrypted, hashed := p.fused.EncryptWithSHA256(plain, chain, blocks)
			plain = plain[encrypted:]
			return hashed
		})
		p.fused.Encrypt(plain, plain)
	}
	return dst
}

func writeAll(dst io.Writer, p []byte) error {
	n, err := dst.Write(p)
	if err == nil && n < len(p) {
		return io.ErrShortWrite
	}
	return err
}

func (p *pipeline) enqueue(step int, b batch) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queues[step] = append(p.queues[step], b)
	if !p.running[step] {
		p.running[step] = true
		p.busy.Add(1)
		go p.work(step)
	}
}

// next takes the step's oldest batch. If there is none, its goroutine must end.
func (p *pipeline) next(step int) (b batch, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	queue := p.queues[step]
	if len(queue) == 0 {
		p.running[step] = false
		return batch{}, false
	}
	b = queue[0]
	n := copy(queue, queue[1:])
	queue[n], p.queues[step] = batch{}, queue[:n]
	return b, true
}

func (p *pipeline) work(step int) {
	defer p.busy.Done()
	for b, ok := p.next(step); ok; b, ok = p.next(step) {
		p.do(step, &b)
		if step < storeStep {
			p.enqueue(step+1, b)
			continue
		}
		b.release()
		<-p.slots
	}
}
