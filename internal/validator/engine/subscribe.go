// CometBFT publishes a block's events in one burst, and cancels a subscriber that
// has 200 of them unread. More room alone would let a slow one pin thousands of
// blocks, and its route also keeps a timer for every event that it has sent. This
// file relies on the bus cancelling a subscriber whose buffer is full, and on a
// WebSocket ending when one write takes ten seconds.

package engine

import (
	"context"
	"errors"
	"fmt"

	cmtpubsub "github.com/cometbft/cometbft/libs/pubsub"
	cmtquery "github.com/cometbft/cometbft/libs/pubsub/query"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
)

const (
	// A subscriber may be behind by the events of two of the largest blocks, on
	// top of its setting, and by no more than maxBlocksBehind.
	burstEvents     = 2 * (config.MaxPlaces + 1)
	maxBlocksBehind = 200
	// maxQueryBytes is as in CometBFT.
	maxQueryBytes = 512
)

// subscribe serves the route of that name.
func (e *Engine) subscribe(call *rpctypes.Context, text string) (*coretypes.ResultSubscribe, error) {
	bus, limits, client := e.env.EventBus, e.Settings.RPC, call.RemoteAddr()
	switch {
	case bus.NumClients() >= limits.MaxSubscriptionClients:
		return nil, fmt.Errorf("max_subscription_clients %d reached", limits.MaxSubscriptionClients)
	case bus.NumClientSubscriptions(client) >= limits.MaxSubscriptionsPerClient:
		return nil, fmt.Errorf("max_subscriptions_per_client %d reached", limits.MaxSubscriptionsPerClient)
	case len(text) > maxQueryBytes:
		return nil, errors.New("maximum query length exceeded")
	}
	query, err := cmtquery.New(text)
	if err != nil {
		return nil, fmt.Errorf("failed to parse query: %w", err)
	}
	ctx, cancel := context.WithTimeout(call.Context(), rpccore.SubscribeTimeout)
	defer cancel()
	events, err := bus.Subscribe(ctx, client, query, burstEvents+limits.SubscriptionBufferSize)
	if err != nil {
		return nil, err
	}
	socket, id := call.WSConn, call.JSONReq.ID
	go func() {
		cause := e.forward(events, func(event cmtpubsub.Message) error {
			result := &coretypes.ResultEvent{Query: text, Data: event.Data(), Events: event.Events()}
			return socket.WriteRPCResponse(e.Healthy, rpctypes.NewRPCSuccessResponse(id, result))
		})
		if errors.Is(cause, cmtpubsub.ErrUnsubscribed) {
			return
		}
		// Both fail only if the client has gone, or the node is stopping.
		_ = bus.Unsubscribe(e.Healthy, client, query)
		_ = socket.WriteRPCResponse(e.Healthy, rpctypes.RPCServerError(id, fmt.Errorf("subscription was canceled (reason: %w)", cause)))
	}()
	return new(coretypes.ResultSubscribe), nil
}

// forward sends events with no gap, and returns why it could not go on.
func (e *Engine) forward(events cmttypes.Subscription, send func(cmtpubsub.Message) error) error {
	for {
		select {
		case event := <-events.Out():
			if height := heightOf(event); height > 0 && e.env.BlockStore.Height()-height > maxBlocksBehind {
				return fmt.Errorf("the client is more than %d blocks behind", maxBlocksBehind)
			}
			if err := send(event); err != nil {
				return err
			}
		case <-events.Canceled():
			if err := events.Err(); err != nil {
				return err
			}
			return errors.New("CometBFT exited")
		}
	}
}

// heightOf returns 0 for an event that holds no part of a block's contents.
func heightOf(event cmtpubsub.Message) int64 {
	switch data := event.Data().(type) {
	case cmttypes.EventDataTx:
		return data.Height
	case cmttypes.EventDataNewBlock:
		return data.Block.Height
	case cmttypes.EventDataVote:
		// A precommit carries a report.
		return data.Vote.Height
	}
	return 0
}
