package abci_test

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// slack covers an error's text, and what the runtime allocates on its own.
const slack = 64 << 10

// wantAllocation bounds all that f allocates, garbage and stack included.
func wantAllocation(t *testing.T, name string, limit int, f func()) {
	t.Helper()
	var before, after runtime.MemStats
	done := make(chan struct{})
	// A new goroutine starts with a small stack, so recursion shows.
	go func() {
		defer close(done)
		runtime.ReadMemStats(&before)
		f()
		runtime.ReadMemStats(&after)
	}()
	<-done
	got := int(after.TotalAlloc-before.TotalAlloc) + max(0, int(after.StackInuse)-int(before.StackInuse))
	if t.Logf("%s: %d bytes", name, got); got > limit {
		t.Errorf("%s: allocated %d bytes, over the limit of %d", name, got, limit)
	}
}

// hostileMessages are about size bytes each, and cheap to send but costly to a
// careless protobuf decoder.
func hostileMessages(size int) map[string][]byte {
	fill := func(pattern ...byte) []byte { return bytes.Repeat(pattern, (size-16)/len(pattern)) }
	nested := func(depth int) []byte {
		return append(bytes.Repeat([]byte{3<<3 | 3}, depth), bytes.Repeat([]byte{3<<3 | 4}, depth)...)
	}
	return map[string][]byte{
		"empty first fields":      fill(1<<3|2, 0),
		"empty second fields":     fill(2<<3|2, 0),
		"unknown fields":          fill(14<<3, 0),
		"unpacked numbers":        fill(1<<3, 0),
		"packed numbers":          field(1, fill(0)),
		"empty fields inside":     field(1, fill(2<<3|2, 0)),
		"empty fields far inside": field(1, field(7, fill(2<<3|2, 0))),
		"one long field":          field(2, fill(0xff)),
		"groups that never end":   fill(3<<3 | 3),
		"nested groups":           nested(size / 2),
		"groups inside":           field(1, nested(size/2-8)),
		"a huge length":           protowire.AppendVarint([]byte{1<<3 | 2}, 1<<62),
		"a huge length inside":    field(1, protowire.AppendVarint([]byte{2<<3 | 2}, 1<<31-1), []byte{0x80}),
		"a negative length":       protowire.AppendVarint([]byte{2<<3 | 2}, 1<<64-1),
		// The generated decoder keeps the low 32 bits, and reads this as field 1.
		"a field number that wraps": fill(append(protowire.AppendVarint(nil, (1<<32|1)<<3|2), 0)...),
	}
}

func TestAHostileBlockAllocatesAtMostFiveTimesItsSize(t *testing.T) {
	net, p, _, last := contest(t)
	net.Decide(last, net.Vote(last, 0))
	n, size := net.Nodes[0], int(net.MaxTxBytes)
	if testing.Short() {
		size /= 16
	}
	honest := n.Propose(net.LastCommit())
	envelope, _ := testnet.SplitBlock(honest.Txs)
	try := func(name string, accepted bool, txs ...[]byte) {
		b := *honest
		b.Txs = nil
		req := processRequest(&b)
		req.Txs, req.Hash = txs, []byte(name)
		total := 0
		for _, tx := range txs {
			total += len(tx)
		}
		wantAllocation(t, name, 5*total+slack, func() {
			if res, err := n.App.ProcessProposal(t.Context(), req); err != nil || res.IsAccepted() != accepted {
				t.Errorf("%s: %v, %v", name, res, err)
			}
		})
	}
	for name, data := range hostileMessages(size) {
		try(name, false, data)
	}
	try("millions of empty transactions", false, append([][]byte{honest.Txs[0]}, make([][]byte, 2<<20)...)...)
	try("a command as long as the block", false, net.Nodes[0].Envelope(honest.Height, &fairpb.Envelope{Version: 1, Published: [][]byte{make([]byte, size-128)}}))

	junk := net.Nodes[3].Sign(last.Height, 0, make([]byte, size-4096))
	reports := slices.DeleteFunc(envelope.Reports, func(r *fairpb.SignedReport) bool { return bytes.Equal(r.Validator, junk.Validator.Address) })
	reports = append(reports, &fairpb.SignedReport{Validator: junk.Validator.Address, Report: junk.VoteExtension, Signature: junk.ExtensionSignature})
	try("a signed report as long as the block", true, append([][]byte{wire.Encode(&fairpb.Envelope{Version: 1, Reports: reports})}, honest.Txs[1:]...)...)

	net.Settle()
	run(t, net, p.Claim("carol", unit), authz.Claimed)
}

// Commands that verify cost more than junk does, but a block has room for only
// one share of them.
func TestAFullShareAllocatesAtMost16KiBACommand(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Powers: []int64{1}})
	params := net.Genesis.Params
	var permissions []abcitest.Permission
	for i := range params.Share / params.ResourceShare {
		permissions = append(permissions, abcitest.OneShot(fmt.Sprint(i), "alice")...)
	}
	p := abcitest.NewPolicy("api", permissions...)
	run(t, net, p.Publish(), authz.Published)
	envelope, count := &fairpb.Envelope{Version: 1}, params.Share
	if testing.Short() {
		count /= 16
	}
	for i := range count {
		envelope.Published = append(envelope.Published, p.Reserve("alice", permissions[i%len(permissions)].Resource).Tx)
	}
	b := net.Nodes[0].Propose(net.LastCommit())
	b.Txs = [][]byte{net.Nodes[0].Envelope(b.Height, envelope)}
	req := processRequest(b)
	wantAllocation(t, "a full share", count*16<<10, func() {
		if res, err := net.Nodes[0].App.ProcessProposal(t.Context(), req); err != nil || !res.IsAccepted() {
			t.Errorf("%v, %v", res, err)
		}
	})
}

func TestAHostileCommandAllocatesAtMost320KiB(t *testing.T) {
	net, _ := start(t, abcitest.Options{})
	for _, size := range []int{authz.MaxCommand, 1 << 20} {
		for name, tx := range hostileMessages(size) {
			wantAllocation(t, fmt.Sprint(name, " in ", size), 320<<10, func() {
				if res, err := net.Nodes[0].App.CheckTx(t.Context(), &abcitypes.RequestCheckTx{Tx: tx}); err != nil || res.Code != authz.Malformed.Code() {
					t.Errorf("%s: %v, %v", name, res, err)
				}
			})
		}
	}
}

func TestAHostileExtensionAllocatesAtMostTwiceItsSize(t *testing.T) {
	net, _ := start(t, abcitest.Options{})
	for _, size := range []int{10 * net.Genesis.Params.Share, 1 << 20} {
		for name, extension := range hostileMessages(size) {
			wantAllocation(t, fmt.Sprint(name, " in ", size), 2*size+slack, func() {
				res, err := net.Nodes[0].App.VerifyVoteExtension(t.Context(), &abcitypes.RequestVerifyVoteExtension{VoteExtension: extension})
				if err != nil || res.IsAccepted() {
					t.Errorf("%s: %v, %v", name, res, err)
				}
			})
		}
	}
}
