package gateway

import (
	"context"
	"encoding/hex"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// Publisher returns, in hex, the key that signed a policy's current epoch. That
// is the owner whom the epoch before names: an epoch may name any key as the next.
func Publisher(ctx context.Context, chain *client.Client, policy string) (string, error) {
	epoch, _, err := chain.Epoch(ctx, policy)
	if err != nil {
		return "", err
	}
	before, _, err := chain.Fact(ctx, authz.EpochKey(policy, max(epoch.Number-1, 1)))
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(before.GetEpoch().GetOwner()), nil
}
