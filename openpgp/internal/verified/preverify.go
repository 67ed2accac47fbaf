package verified

// Random reads soon touch every segment, and each first touch waits for a whole
// segment to be hashed. So after minMisses such waits, workers on the other
// cores verify the rest of the file in advance. Each further miss queues at most
// tasksPerMiss tasks, which makes the work stop soon after the reads do.
const (
	minMisses    = 4
	tasksPerMiss = 2
)

// preverifying reports whether segments are being verified in advance. The
// caller holds cache.mu.
func (r *Reader) preverifying() bool { return r.history.misses >= minMisses }

// noteMiss records that a random read has to wait for a verification. The caller
// holds cache.mu.
func (r *Reader) noteMiss() {
	h := &r.history
	h.misses++
	otherCores := r.cpu.cores - 1
	if otherCores == 0 || !r.preverifying() {
		return
	}
	for ; len(r.queue) < tasksPerMiss && h.nextPreverify < len(r.segments); h.nextPreverify++ {
		r.enqueue(task{index: h.nextPreverify, batch: true}, otherCores)
	}
}
