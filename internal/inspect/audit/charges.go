package audit

import (
	"context"
	"fmt"
	"math"
	"strings"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Charges sums up what gateways charged under one policy. The sums saturate.
type Charges struct {
	Count int64  `json:"count"`
	Cost  uint64 `json:"cost"`
	// Overage is the part of Cost that was above the uses' amounts.
	Overage uint64 `json:"overage"`
}

func (r *Report) add(bills []*pb.Bill) {
	plus := func(sum, n uint64) uint64 { return sum + min(n, math.MaxUint64-sum) }
	for _, b := range bills {
		if r.Charges == nil {
			r.Charges = map[string]Charges{}
		}
		c := r.Charges[b.Holder.Policy]
		r.Charges[b.Holder.Policy] = Charges{c.Count + 1, plus(c.Cost, b.Cost), plus(c.Overage, b.Cost-min(b.Cost, b.Amount))}
	}
}

// bills returns the charges of the block that was just committed.
func (r *replay) bills(ctx context.Context, results []*abcitypes.ExecTxResult) (bills []*pb.Bill, err error) {
	for _, result := range results {
		if !result.IsOK() || !strings.HasPrefix(string(result.Data), authz.BillKey(nil)) {
			continue
		}
		res, err := r.app.Query(ctx, &abcitypes.RequestQuery{Path: rpc.PathFact, Data: result.Data})
		if err != nil {
			return nil, err
		}
		var f pb.Fact
		if wire.Decode(res.Value, &f) != nil || f.GetBill() == nil {
			return nil, fmt.Errorf("the replay has no fact %s", result.Data)
		}
		bills = append(bills, f.GetBill())
	}
	return bills, nil
}
