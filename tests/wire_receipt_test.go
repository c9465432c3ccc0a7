package tests

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmtcrypto "github.com/cometbft/cometbft/proto/tendermint/crypto"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"

	"github.com/fairbind/fairbind/client"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// cometResult waits until the node answers, as it does once it has the height.
func cometResult[T any](t *testing.T, node, path string) (v T) {
	t.Helper()
	var r reply
	eventually(t, "the node answers "+path, func() bool {
		r = get(node, path)
		return r.Error == ""
	})
	check(t, cmtjson.Unmarshal(r.Result, &v))
	return v
}

// This follows docs/wire.md with CometBFT's types and the schemas alone.
func TestAReceiptBuiltFromThePageVerifies(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	used, err := g.chain.Reserve(t.Context(), client.Request{Key: g.keys["alice"], Grant: g.transport(t, "alice", "POST /v1/chat").Grant, Use: true})
	check(t, err)
	node, key := g.config.Nodes[0], "settlement/"+used.Tx.String()
	var answer coretypes.ResultABCIQuery
	eventually(t, "the node has the fact", func() bool {
		answer = cometResult[coretypes.ResultABCIQuery](t, node, fmt.Sprintf(`abci_query?path="/store/facts/key"&data=0x%x&prove=true`, key))
		return len(answer.Response.Value) > 0
	})
	var inLog, inApp cmtcrypto.ValueOp
	check(t, inLog.Unmarshal(answer.Response.ProofOps.Ops[0].Data))
	check(t, inApp.Unmarshal(answer.Response.ProofOps.Ops[1].Data))

	signed := cometResult[coretypes.ResultCommit](t, node, fmt.Sprint("commit?height=", answer.Response.Height+1))
	encoded, err := signed.Header.ToProto().Marshal()
	check(t, err)
	parts := signed.Commit.BlockID.PartSetHeader
	header := &pb.SignedHeader{Header: encoded, Round: signed.Commit.Round, PartsTotal: parts.Total, PartsHash: parts.Hash}
	for i, v := range cometResult[coretypes.ResultValidators](t, node, fmt.Sprint("validators?height=", answer.Response.Height+1)).Validators {
		header.Signers = append(header.Signers, &pb.Signer{PublicKey: v.PubKey.Bytes(), Power: v.VotingPower})
		if vote := signed.Commit.Signatures[i]; vote.BlockIDFlag == 2 {
			header.Signers[i].TimeNs, header.Signers[i].Signature = vote.Timestamp.UnixNano(), vote.Signature
		}
	}
	proof, err := (&pb.Proof{Index: inLog.Proof.Index, Size_: inLog.Proof.Total, Path: inLog.Proof.Aunts, Parts: inApp.Proof.Aunts, Header: header}).Marshal()
	check(t, err)

	var fact pb.Fact
	check(t, fact.Unmarshal(answer.Response.Value))
	s := fact.GetSettlement()
	file := fmt.Sprintf(`{"format":1,"chain_id":%q,"key":%q,"tx":"%X","height":%d,"time":%q,"outcome":"used",
		"policy":%q,"resource":"%X","agent":"%x","action":"%X","reservation":"%X","amount":%d,"owner":"%x","fact":%q,"proof":%q}`,
		g.config.ChainID, key, fact.Tx, fact.Height, time.UnixMilli(fact.TimeMs).UTC().Format("2006-01-02T15:04:05.000Z"),
		s.Holder.Policy, s.Holder.Resource, s.Holder.Agent, s.Holder.Action, s.Reservation, s.Amount, s.Owner,
		base64.StdEncoding.EncodeToString(answer.Response.Value), base64.StdEncoding.EncodeToString(proof))
	receipt, err := client.ParseReceipt([]byte(file))
	check(t, err)
	check(t, g.chain.Verify(receipt))

	page := string(readFile(t, "../docs/wire.md"))
	for field := range decode[map[string]json.RawMessage](t, file) {
		if !strings.Contains(page, "`"+field+"`") && field != "format" {
			t.Errorf("wire.md lacks the receipt's field %q", field)
		}
	}
}
