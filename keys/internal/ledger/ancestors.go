package ledger

import "slices"

// A serialSet is an immutable set of entries' serial numbers. It is a bitmap in
// blocks, which a record shares with its parents where they agree. With a whole
// bitmap each, a long chain of records would take quadratic memory.
type serialSet []*serialBlock

const blockBits = 2048

type serialBlock [blockBits / 64]uint64

func (s serialSet) has(serial int) bool {
	i := serial / blockBits
	return i < len(s) && s[i] != nil && s[i][serial%blockBits/64]>>(serial%64)&1 == 1
}

// ancestorsOf returns the parents and all of their ancestors.
func ancestorsOf(parents []*Entry) serialSet {
	if len(parents) == 0 {
		return nil
	}
	shared := parents[0].ancestors
	set := slices.Clone(shared)
	writable := func(i int) *serialBlock {
		for len(set) <= i {
			set = append(set, nil)
		}
		if set[i] == nil {
			set[i] = new(serialBlock)
		} else if i < len(shared) && set[i] == shared[i] {
			set[i] = new(*set[i])
		}
		return set[i]
	}
	for _, parent := range parents {
		writable(parent.serial / blockBits)[parent.serial%blockBits/64] |= 1 << (parent.serial % 64)
		for i, block := range parent.ancestors {
			if block == nil || i < len(shared) && block == shared[i] {
				continue
			}
			into := writable(i)
			for word, bits := range block {
				into[word] |= bits
			}
		}
	}
	return set
}
