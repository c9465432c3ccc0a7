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
	bus := cmttypes.NewEventBus()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	must(bus.Start())
	defer func() { must(bus.Stop()) }()
	events, err := bus.Subscribe(t.Context(), "slow", cmttypes.EventQueryTx, burstEvents)
	must(err)
	for height := range int64(3 * maxBlocksBehind) {
		must(bus.PublishEventTx(cmttypes.EventDataTx{TxResult: abcitypes.TxResult{Height: height + 1}}))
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
		t.Errorf("after %d events: %v", sent, err)
	}
}
