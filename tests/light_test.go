package tests

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/light"
	"github.com/cometbft/cometbft/light/provider"
	lighthttp "github.com/cometbft/cometbft/light/provider/http"
	lightrpc "github.com/cometbft/cometbft/light/rpc"
	lightdb "github.com/cometbft/cometbft/light/store/db"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	ctypes "github.com/cometbft/cometbft/rpc/core/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// tampering is a node that edits its answers to queries.
type tampering struct {
	rpcclient.Client
	edit func(*abcitypes.ResponseQuery)
}

func (n tampering) ABCIQueryWithOptions(ctx context.Context, path string, data cmtbytes.HexBytes, opts rpcclient.ABCIQueryOptions) (*ctypes.ResultABCIQuery, error) {
	res, err := n.Client.ABCIQueryWithOptions(ctx, path, data, opts)
	if err == nil {
		n.edit(&res.Response)
	}
	return res, err
}

// The client is put together as "cometbft light" does it, and knows nothing of
// Fairbind. Its default proof runtime has the decoder for ValueOp.
func TestTheStockLightClientVerifiesFacts(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	f := newFixture(t, n.newHome(t), "alice")
	won := f.do(t, 0, "reserve", f.grant(t, "alice", budget), "--key", "alice", "--amount", "7")
	node, err := rpchttp.NewWithClient(n.config.Nodes[0], "/websocket", web)
	check(t, err)
	eventually(t, "the node has committed the header above the reservation", func() bool {
		info, err := node.ABCIInfo(t.Context())
		return err == nil && info.Response.LastBlockHeight > won.Height
	})

	first, err := node.Commit(t.Context(), new(int64(1)))
	check(t, err)
	if !slices.ContainsFunc(n.config.Trust, func(set string) bool { return strings.EqualFold(set, first.ValidatorsHash.String()) }) {
		t.Fatalf("the first header is signed by %s, which is not in %v", first.ValidatorsHash, n.config.Trust)
	}
	// The node is its own witness, as one that lags makes the client sleep.
	source := func() provider.Provider { return lighthttp.NewWithClient(n.config.ChainID, node) }
	headers, err := light.NewClient(t.Context(), n.config.ChainID, light.TrustOptions{Period: 24 * time.Hour, Height: 1, Hash: first.Hash()},
		source(), []provider.Provider{source()}, lightdb.New(dbm.NewMemDB(), n.config.ChainID))
	check(t, err)
	query := func(from rpcclient.Client, key string, height int64) (*ctypes.ResultABCIQuery, error) {
		verifying := lightrpc.NewClient(from, headers, lightrpc.KeyPathFn(lightrpc.DefaultMerkleKeyPathFn()))
		return verifying.ABCIQueryWithOptions(t.Context(), rpc.PathFact, []byte(key), rpcclient.ABCIQueryOptions{Height: height})
	}

	reservation, fact := authz.ReservationKey(won.Tx[:]), new(pb.Fact)
	for _, key := range []string{authz.GovernanceKey(0), authz.EpochKey(f.policy, 1), authz.VerdictKey(won.Tx[:]), reservation} {
		for _, height := range []int64{0, won.Height} {
			res, err := query(node, key, height)
			if err != nil {
				t.Fatalf("%s at height %d: %v", key, height, err)
			}
			fact = new(pb.Fact)
			if err := wire.Decode(res.Response.Value, fact); err != nil || authz.Key(fact) != key {
				t.Fatalf("%s at height %d is %v, %v", key, height, fact, err)
			}
		}
	}
	if fact.GetReservation().Amount != 7 {
		t.Errorf("the reservation is %v", fact)
	}

	fact.GetReservation().Amount = 7000
	flip := func(op int) func(*abcitypes.ResponseQuery) {
		return func(r *abcitypes.ResponseQuery) { r.ProofOps.Ops[op].Data[len(r.ProofOps.Ops[op].Data)-1] ^= 1 }
	}
	for name, edit := range map[string]func(*abcitypes.ResponseQuery){
		"another amount":           func(r *abcitypes.ResponseQuery) { r.Value = wire.Encode(fact) },
		"another key":              func(r *abcitypes.ResponseQuery) { r.Key = bytes.ToLower(r.Key) },
		"an earlier height":        func(r *abcitypes.ResponseQuery) { r.Height-- },
		"a claim of absence":       func(r *abcitypes.ResponseQuery) { r.Value = nil },
		"no proof":                 func(r *abcitypes.ResponseQuery) { r.ProofOps = nil },
		"half the proof":           func(r *abcitypes.ResponseQuery) { r.ProofOps.Ops = r.ProofOps.Ops[:1] },
		"another path in the log":  flip(0),
		"another path to the root": flip(1),
	} {
		if _, err := query(tampering{node, edit}, reservation, won.Height); !strings.Contains(fmt.Sprint(err), "proof") {
			t.Errorf("an answer with %s: got %v, want its proof refused", name, err)
		}
	}
}
