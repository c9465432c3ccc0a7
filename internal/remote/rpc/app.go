package rpc

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"

	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	cmtcrypto "github.com/cometbft/cometbft/proto/tendermint/crypto"
)

// An Admission is CheckTx's answer.
type Admission struct {
	Code uint32
	// Fact is the key of the fact behind a refusal, if there is one.
	Fact string
	Log  string
}

func txParam(tx []byte) string { return `"tx":"` + base64.StdEncoding.EncodeToString(tx) + `"` }

// Broadcast offers a command, and waits for CheckTx alone.
func (n *Node) Broadcast(ctx context.Context, tx []byte) (Admission, error) {
	return admission(n.call(ctx, "broadcast_tx_sync", txParam(tx), maxAnswer))
}

// BroadcastCommit offers a command, and waits for its code in a block or its
// refusal.
func (n *Node) BroadcastCommit(ctx context.Context, tx []byte) (code uint32, err error) {
	raw, err := n.call(ctx, "broadcast_tx_commit", txParam(tx), maxAnswer)
	if err != nil {
		return 0, err
	}
	type result struct {
		Code uint32 `json:"code"`
	}
	var res struct {
		Check result `json:"check_tx"`
		Block result `json:"tx_result"`
	}
	err = json.Unmarshal(raw, &res)
	return max(res.Check.Code, res.Block.Code), err
}

func admission(raw json.RawMessage, err error) (Admission, error) {
	if Says(err, "already exists in cache") {
		return Admission{}, nil
	}
	if err != nil {
		return Admission{}, err
	}
	var res struct {
		Code uint32            `json:"code"`
		Data cmtbytes.HexBytes `json:"data"`
		Log  string            `json:"log"`
	}
	err = json.Unmarshal(raw, &res)
	return Admission{res.Code, string(res.Data), res.Log}, err
}

// Probe asks what Broadcast would answer.
func (n *Node) Probe(ctx context.Context, tx []byte) (Admission, error) {
	raw, err := n.call(ctx, "check_tx", txParam(tx), maxAnswer)
	if err != nil {
		return Admission{}, err
	}
	var res struct {
		Code uint32 `json:"code"`
		Data []byte `json:"data"`
		Log  string `json:"log"`
	}
	err = json.Unmarshal(raw, &res)
	return Admission{res.Code, string(res.Data), res.Log}, err
}

// An Answer is the result of a query. Value is empty for an absent fact.
type Answer struct {
	Code   uint32              `json:"code"`
	Log    string              `json:"log"`
	Key    []byte              `json:"key"`
	Value  []byte              `json:"value"`
	Height int64               `json:"height,string"`
	Proof  *cmtcrypto.ProofOps `json:"proofOps"`
}

// A Query is a question to the application. Height 0 lets the node choose.
type Query struct {
	Path   string
	Data   []byte
	Height int64
	Prove  bool
}

// firstBlockPoll is how often a node without a block is asked again.
const firstBlockPoll = 50 * time.Millisecond

// Query asks the application. If the context has a deadline, it waits that long
// for the node to have its first block.
func (n *Node) Query(ctx context.Context, q Query) (*Answer, error) {
	var early error
	for {
		answer, err := n.query(ctx, q)
		if err != nil && early != nil && ctx.Err() != nil {
			return nil, early
		}
		if _, bounded := ctx.Deadline(); !bounded || !Says(err, "has no block yet") {
			return answer, err
		}
		early = err
		select {
		case <-ctx.Done():
			return nil, early
		case <-time.After(firstBlockPoll):
		}
	}
}

func (n *Node) query(ctx context.Context, q Query) (*Answer, error) {
	params := fmt.Sprintf(`"path":%q,"data":"%x","height":"%d","prove":%t`, q.Path, q.Data, q.Height, q.Prove)
	raw, err := n.call(ctx, "abci_query", params, maxAnswer)
	if err != nil {
		return nil, err
	}
	var res struct {
		Response Answer `json:"response"`
	}
	if err := json.Unmarshal(raw, &res); err != nil {
		return nil, err
	}
	if res.Response.Code != 0 {
		return nil, &Error{Message: "query refused", Data: res.Response.Log}
	}
	return &res.Response, nil
}
