package fairmempool

// A conflictIndex says which commands hold each key that can cause a conflict.
type conflictIndex struct {
	keys []keyHolders
	// claims lists the keys of each command. A key that a command names twice
	// is there once, as exclusive if either mention was.
	claims [][]keyClaim
}

// keyHolders lists the holders of one key, by rank.
type keyHolders struct {
	exclusive, shared []int
	// These record that a holder was passed over in the final walk.
	exclusiveWaits, sharedWaits bool
}

type keyClaim struct {
	key       int
	exclusive bool
}

// indexConflicts keeps only contested keys: those with several holders, one of
// them exclusive. Commands without rivals thus cost no allocation each.
func indexConflicts(commands []*Command, ranked []int) *conflictIndex {
	claims, counts := numberKeys(commands)
	index := &conflictIndex{claims: claims}
	contested := make([]int, len(counts)) // one more than the place in index.keys
	for _, c := range ranked {
		kept := claims[c][:0]
		for _, claim := range claims[c] {
			if n := counts[claim.key]; n.holders < 2 || !n.exclusive {
				continue
			}
			if contested[claim.key] == 0 {
				index.keys = append(index.keys, keyHolders{})
				contested[claim.key] = len(index.keys)
			}
			claim.key = contested[claim.key] - 1
			kept = append(kept, claim)
			if h := &index.keys[claim.key]; claim.exclusive {
				h.exclusive = append(h.exclusive, c)
			} else {
				h.shared = append(h.shared, c)
			}
		}
		claims[c] = kept
	}
	return index
}

type keyCount struct {
	holders    int
	lastHolder int
	exclusive  bool
}

// numberKeys numbers the keys as they first appear, and returns each command's
// claims and each key's count.
func numberKeys(commands []*Command) ([][]keyClaim, []keyCount) {
	mentions := 0
	for _, command := range commands {
		mentions += len(command.Exclusive) + len(command.Shared)
	}
	numbers := make(map[string]int, len(commands))
	counts := make([]keyCount, 0, len(commands)+1)
	claims := make([][]keyClaim, len(commands))
	all := make([]keyClaim, 0, mentions)
	add := func(c int, names []string, exclusive bool) {
		for _, name := range names {
			key, ok := numbers[name]
			if !ok {
				key = len(counts)
				numbers[name] = key
				counts = append(counts, keyCount{lastHolder: -1})
			}
			if n := &counts[key]; n.lastHolder != c {
				*n = keyCount{n.holders + 1, c, n.exclusive || exclusive}
				all = append(all, keyClaim{key, exclusive})
			}
		}
	}
	for c, command := range commands {
		start := len(all)
		add(c, command.Exclusive, true) // first, so that it wins over a shared mention
		add(c, command.Shared, false)
		claims[c] = all[start:]
	}
	return claims, counts
}

// block records that c does not execute.
func (x *conflictIndex) block(c int) {
	for _, claim := range x.claims[c] {
		if h := &x.keys[claim.key]; claim.exclusive {
			h.exclusiveWaits = true
		} else {
			h.sharedWaits = true
		}
	}
}

// blocked reports whether c conflicts with a command that was passed to block.
func (x *conflictIndex) blocked(c int) bool {
	for _, claim := range x.claims[c] {
		if h := &x.keys[claim.key]; h.exclusiveWaits || claim.exclusive && h.sharedWaits {
			return true
		}
	}
	return false
}
