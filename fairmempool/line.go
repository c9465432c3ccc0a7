package fairmempool

import (
	"crypto/sha256"
	"encoding/binary"
)

// Limits are consensus parameters, counted in places (see Command.Weight).
type Limits struct {
	// Share is how much one validator may have published and still waiting.
	// One cap for all would deadlock: a faulty proposer could fill it with
	// commands that are held behind others that then find no room.
	Share int
	// KeyShare is the part of a share that may hold one key exclusively.
	KeyShare int
	// MaxExecute is how much may execute in one block.
	MaxExecute int
	// MaxReport is the size, in bytes, of the longest report that names commands.
	// Blocks must have room for one of that size from each validator.
	MaxReport int
}

// Waiting is a published command that has not executed. In Step.Execute it may
// also be a direct command, which has no publisher and no index.
type Waiting struct {
	*Command
	// Publisher is the address of the validator whose share it takes.
	Publisher string
	// Height and Index say where it was published.
	Height int64
	Index  int
}

// Direct reports whether the command executes without having been published.
func (w Waiting) Direct() bool { return w.Publisher == "" }

// A Line is the waiting list, in order of publication. It is part of the
// application's committed state, and is never changed in place.
type Line []Waiting

// Hash commits to the line, for the application's app hash.
func (l Line) Hash() []byte {
	h := sha256.New()
	var buf []byte
	for _, w := range l {
		buf = append(append(buf[:0], w.ID...), byte(len(w.Publisher)))
		buf = binary.BigEndian.AppendUint64(append(buf, w.Publisher...), uint64(w.Height))
		buf = binary.BigEndian.AppendUint32(buf, uint32(w.Index))
		h.Write(buf)
	}
	return h.Sum(nil)
}

// Commands returns the line's commands, as Order takes them.
func (l Line) Commands() []*Command {
	commands := make([]*Command, len(l))
	for i, w := range l {
		commands[i] = w.Command
	}
	return commands
}

// split takes the commands at the given indexes out of the line, in that
// order, until they would exceed limit.
func (l Line) split(indexes []int, limit int) (taken []Waiting, rest Line) {
	gone := make([]bool, len(l))
	for _, i := range indexes {
		if limit -= l[i].weight(); limit < 0 {
			break
		}
		taken, gone[i] = append(taken, l[i]), true
	}
	rest = make(Line, 0, len(l)-len(taken))
	for i, w := range l {
		if !gone[i] {
			rest = append(rest, w)
		}
	}
	return taken, rest
}
