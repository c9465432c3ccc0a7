// CometBFT's event bus tries every query on every transaction's event, and its
// own queries are slow at that. This file relies on the bus waiting for a
// subscriber that has no buffer.

package engine

import (
	"context"
	"slices"

	cmttypes "github.com/cometbft/cometbft/types"
)

// newBlocks is a query for NewBlock events.
type newBlocks struct{}

func (newBlocks) String() string { return "fairbind/" + cmttypes.EventNewBlock }

func (newBlocks) Matches(event map[string][]string) (bool, error) {
	return slices.Contains(event[cmttypes.EventTypeKey], cmttypes.EventNewBlock), nil
}

// onBlock calls handle with each committed block, and a stop waits for that
// call. So does consensus, at the end of the next block.
func (e *Engine) onBlock(handle func(cmttypes.EventDataNewBlock)) error {
	const subscriber = "fairbind"
	bus := e.node.EventBus()
	events, err := bus.SubscribeUnbuffered(context.Background(), subscriber, newBlocks{})
	if err != nil {
		return err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-events.Canceled():
				return
			case event := <-events.Out():
				if block, ok := event.Data().(cmttypes.EventDataNewBlock); ok {
					handle(block)
				}
			}
		}
	}()
	e.OnStop(func() error {
		// The engine has stopped its bus, unless it never started.
		if bus.IsRunning() {
			if err := bus.UnsubscribeAll(context.Background(), subscriber); err != nil {
				return err
			}
		}
		<-done
		return nil
	})
	return nil
}
