package openfile

import "time"

// StateOf names the state of a handle's file.
func StateOf(h *Handle) string {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	return [...]string{clean: "clean", dirty: "dirty", journaled: "journaled", closed: "closed"}[h.f.state]
}

// SaveAfter sets the timer of a handle's file.
func SaveAfter(h *Handle, delay time.Duration) { h.f.saveAfter(delay) }
