package abci

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/crypto"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// storeLine adds what a step publishes, and drops the groups that it finishes.
func (a *App) storeLine(view *store.View, step *fairmempool.Step) {
	finished := map[store.Group]bool{}
	for _, w := range step.Execute {
		if !w.Direct() {
			finished[store.GroupOf(w.Height, w.Index)] = true
		}
	}
	for _, w := range step.Line {
		delete(finished, store.GroupOf(w.Height, w.Index))
	}
	for group := range finished {
		view.RemoveWaiting(group)
	}
	published := stored(step.Published)
	if a.opts.BlocksKept {
		for _, w := range published {
			w.Tx = nil
		}
	}
	view.AddWaiting(published)
}

func stored(line []fairmempool.Waiting) []*pb.WaitingCommand {
	commands := make([]*pb.WaitingCommand, len(line))
	for i, w := range line {
		commands[i] = &pb.WaitingCommand{Height: w.Height, Index: uint32(w.Index), Publisher: []byte(w.Publisher), Tx: w.Tx}
	}
	return commands
}

// loadLine reads the committed waiting list.
func (a *App) loadLine() (fairmempool.Line, error) {
	waiting, err := a.ledger.Store().Waiting()
	if err != nil {
		return nil, err
	}
	if err := a.readPublished(waiting); err != nil {
		return nil, err
	}
	line, err := a.lineOf(waiting)
	if err != nil {
		return nil, fmt.Errorf("the waiting list is damaged: %w", err)
	}
	view := a.ledger.Store().View()
	line = slices.DeleteFunc(line, func(w fairmempool.Waiting) bool { return view.Fact(authz.VerdictKey([]byte(w.ID))) != nil })
	if err := view.Err(); err != nil {
		return nil, err
	}
	if !bytes.Equal(a.ledger.Store().Head().WaitingHash, line.Hash()) {
		return nil, errors.New("the waiting list does not match the app hash")
	}
	return line, nil
}

// readPublished fills in the commands that were left to their blocks.
func (a *App) readPublished(waiting []*pb.WaitingCommand) (err error) {
	var height int64
	var published [][]byte
	for _, w := range waiting {
		if len(w.Tx) > 0 {
			continue
		}
		if w.Height != height {
			if published, err = a.publishedAt(w.Height); err != nil {
				return fmt.Errorf("reading the waiting list from block %d: %w", w.Height, err)
			}
			height = w.Height
		}
		if int(w.Index) >= len(published) {
			return fmt.Errorf("the waiting list has command %d of block %d, which published %d", w.Index, w.Height, len(published))
		}
		w.Tx = published[w.Index]
	}
	return nil
}

func (a *App) publishedAt(height int64) ([][]byte, error) {
	if a.opts.Block == nil {
		return nil, errors.New("the application was given no way to read blocks")
	}
	txs, err := a.opts.Block(height)
	if err != nil || len(txs) == 0 {
		return nil, err
	}
	var envelope fairpb.Envelope
	err = envelope.Unmarshal(txs[0])
	return envelope.Published, err
}

func (a *App) lineOf(waiting []*pb.WaitingCommand) (line fairmempool.Line, err error) {
	view := a.ledger.Store().View()
	for _, w := range waiting {
		c, _, err := a.ledger.Command(w.Tx)
		if err != nil {
			return nil, err
		}
		if len(w.Publisher) != crypto.AddressSize {
			return nil, errors.New("a publisher is not an address")
		}
		line = append(line, fairmempool.Waiting{Command: a.describe(view, c), Publisher: string(w.Publisher), Height: w.Height, Index: int(w.Index)})
	}
	return line, view.Err()
}
