package budget

import "testing"

func TestPoolLendsNoMoreThanItsLimit(t *testing.T) {
	pool := NewPool(100, 2)
	a, b := pool.TryGet(), pool.Get(10)
	if len(a.B) != 100 || !b.Pooled() || pool.TryGet() != nil {
		t.Fatal("a pool of two does not lend exactly two")
	}
	fallback := pool.Get(10)
	fallback.Release()
	if len(fallback.B) != 10 || fallback.Pooled() || pool.TryGet() != nil {
		t.Fatal("a fallback buffer counts as the pool's")
	}
	a.Release()
	if pool.TryGet() == nil {
		t.Fatal("a released buffer is not lent again")
	}
}
