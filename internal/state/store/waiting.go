package store

import (
	"fmt"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// groupSize keeps a group far below the size at which Badger would move it to
// its value log.
const groupSize = 256

// A Group is commands that one block published side by side. They are stored
// as one entry, until the last of them has executed.
type Group struct {
	Height int64
	Number int
}

// GroupOf returns the group of a block's command.
func GroupOf(height int64, index int) Group { return Group{height, index / groupSize} }

func (g Group) key() string { return numbered(numbered(waitingPrefix, g.Height), int64(g.Number)) }

// AddWaiting stores whole groups of commands, given in order of publication.
func (v *View) AddWaiting(commands []*pb.WaitingCommand) {
	group := func(i int) Group { return GroupOf(commands[i].Height, int(commands[i].Index)) }
	for from, to := 0, 0; from < len(commands); from = to {
		for to < len(commands) && group(to) == group(from) {
			to++
		}
		v.writes[group(from).key()] = wire.Encode(&pb.WaitingChunk{Commands: commands[from:to]})
	}
}

// RemoveWaiting drops a group.
func (v *View) RemoveWaiting(g Group) { v.writes[g.key()] = nil }

// Waiting returns the commands of all stored groups, in order of publication.
// Those without a verdict are the waiting list.
func (s *Store) Waiting() (list []*pb.WaitingCommand, err error) {
	var damage error
	err = s.db.Scan(waitingPrefix, waitingPrefix+"\xff", func(_ string, value []byte) bool {
		var group pb.WaitingChunk
		damage = group.Unmarshal(value)
		list = append(list, group.Commands...)
		return damage == nil
	})
	if damage != nil {
		return nil, fmt.Errorf("the waiting list is damaged: %w", damage)
	}
	return list, err
}
