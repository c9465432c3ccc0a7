package gateway

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// watchEvery is how often the chain is asked, unless uses age so fast that it is sooner.
const watchEvery = 10 * time.Second

// While a tab is open the epoch is asked for every epochEvery. A silent node holds the
// others' answers back for at most epochTime.
const epochEvery, epochTime = time.Second, 2 * time.Second

// A watcher finds on the chain what no request tells a gateway: the uses that name
// it and never came, and whether the policy lists its key.
type watcher struct {
	*Gateway
	// nodes take turns, so that none can hide a use for long.
	nodes []*rpc.Node
	// epoch is the last whose list of gateways was checked.
	epoch uint64
	// reading keeps the tabs' epoch from going back.
	reading sync.Mutex
}

func (w *watcher) run(ctx context.Context) {
	tick := time.NewTicker(min(watchEvery, w.opts.UseAge/4))
	defer tick.Stop()
	for turn, failures := 0, 0; ; turn++ {
		if err := errors.Join(w.checkListed(ctx), w.closeAbandoned(ctx, w.nodes[turn%len(w.nodes)])); err == nil {
			failures = 0
		} else if failures++; failures == len(w.nodes) && ctx.Err() == nil {
			w.opts.Log.Error("cannot ask the chain for uses that never came", "reason", err.Error())
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// followEpochs asks often while a tab is open, since a new epoch closes it.
func (w *watcher) followEpochs(ctx context.Context) {
	tick := time.NewTicker(epochEvery)
	defer tick.Stop()
	var before Counts
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		// A tab may have come and gone between two ticks.
		now := w.Counts()
		if now.OpenTabs == 0 && now.Tabs == before.Tabs {
			continue
		}
		before = now
		_, _ = w.readEpoch(ctx, epochTime) // run reports nodes that do not answer, and a tab's age then bounds it
	}
}

// readEpoch takes the newest that any node proves in time, which closes the tabs from before it.
func (w *watcher) readEpoch(ctx context.Context, within time.Duration) (*pb.Epoch, error) {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	epoch, r, err := w.charger.chain.Epoch(ctx, w.terms.Policy)
	if err == nil {
		w.reading.Lock()
		defer w.reading.Unlock()
		w.tabs.epochHeight.Store(max(w.tabs.epochHeight.Load(), r.Height))
	}
	return epoch, err
}

func (w *watcher) checkListed(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, watchEvery)
	defer cancel()
	epoch, err := w.readEpoch(ctx, watchEvery/2)
	if errors.Is(err, client.ErrNotFound) || (err == nil && epoch.Number == w.epoch) {
		return nil
	}
	if err != nil {
		return err
	}
	fact, _, err := w.charger.chain.Fact(ctx, authz.GatewaysKey(w.terms.Policy, epoch.Number))
	if err != nil && !errors.Is(err, client.ErrNotFound) {
		return err
	}
	w.epoch = epoch.Number
	if !slices.ContainsFunc(fact.GetGateways().GetKeys(), func(key []byte) bool { return bytes.Equal(key, w.self.Gateway) }) {
		w.opts.Log.Warn("the policy does not list this gateway's key, so no agent can pay for a call: add it under gateways",
			"epoch", epoch.Number, "key", hex.EncodeToString(w.self.Gateway))
	}
	return nil
}

// closeAbandoned takes a node's list only as a hint, and each use by its proven fact.
// It closes a use under any policy, or a stranger's could fill the list for good.
func (w *watcher) closeAbandoned(ctx context.Context, node *rpc.Node) error {
	ctx, cancel := context.WithTimeout(ctx, watchEvery)
	defer cancel()
	query := &pb.UnchargedQuery{Meter: w.self, BeforeMs: time.Now().Add(-w.opts.UseAge).UnixMilli()}
	answer, err := node.Query(ctx, rpc.Query{Path: rpc.PathUncharged, Data: wire.Encode(query)})
	var list pb.Uncharged
	if err == nil {
		err = list.Unmarshal(answer.Value)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", node.URL, err)
	}
	for _, id := range list.Reservations {
		if len(id) != len(client.ID{}) || w.charger.isClosing(client.ID(id)) {
			continue
		}
		fact, _, err := w.charger.chain.Fact(ctx, authz.SettlementKey(id))
		if err != nil {
			return fmt.Errorf("%s lists the reservation %X: %w", node.URL, id, err)
		}
		a := accountOf(fact)
		if a == nil || gatewayapi.CheckMeter("use", fact.GetSettlement().GetMetering().GetMeter(), w.self) != nil || !w.tooOld(*a) {
			continue
		}
		if _, found, err := w.store.Account(a.Key()); err == nil && !found {
			w.counter.add(func(n *Counts) { n.Abandoned++ })
		}
		w.charger.close(*a, w.ageLimit())
	}
	return nil
}
