package engine

import (
	"strings"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtpubsub "github.com/cometbft/cometbft/libs/pubsub"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	sm "github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"
)

type tip struct {
	sm.BlockStore
	height int64
}

func (t *tip) Height() int64 { return t.height }

func TestASlowSubscriberPinsOnlySoManyBlocks(t *testing.T) {
	pinsOnlySoMany(t, cmttypes.EventQueryTx, func(bus *cmttypes.EventBus, height int64) error {
		return bus.PublishEventTx(cmttypes.EventDataTx{TxResult: abcitypes.TxResult{Height: height}})
	})
	pinsOnlySoMany(t, cmttypes.EventQueryVote, func(bus *cmttypes.EventBus, height int64) error {
		return bus.PublishEventVote(cmttypes.EventDataVote{Vote: &cmttypes.Vote{Height: height}})
	})
}

func pinsOnlySoMany(t *testing.T, query cmtpubsub.Query, publish func(bus *cmttypes.EventBus, height int64) error) {
	bus := cmttypes.NewEventBus()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	must(bus.Start())
	defer func() { must(bus.Stop()) }()
	events, err := bus.Subscribe(t.Context(), "slow", query, burstEvents)
	must(err)
	for height := range int64(3 * maxBlocksBehind) {
		must(publish(bus, height+1))
	}
	// The chain makes two blocks for each that the client reads.
	chain, sent := &tip{height: 1}, 0
	e := &Engine{env: &rpccore.Environment{BlockStore: chain}}
	err = e.forward(events, func(cmtpubsub.Message) error {
		chain.height += 2
		if sent++; sent > 2*maxBlocksBehind {
			return ErrStopped
		}
		return nil
	})
	if !strings.Contains(err.Error(), "blocks behind") || sent != maxBlocksBehind+1 {
		t.Errorf("%s, after %d events: %v", query, sent, err)
	}
}
