package ledger

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const maxQueryData = 512

func badQuery(reason string) *abci.ResponseQuery {
	return &abci.ResponseQuery{Code: authz.Malformed.Code(), Codespace: codespace, Log: reason}
}

// Query answers from committed state, also between FinalizeBlock and Commit.
func (l *Ledger) Query(_ context.Context, req *abci.RequestQuery) (*abci.ResponseQuery, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	view := l.store.View()
	res, err := l.query(view, req)
	if err != nil {
		return nil, err
	}
	return res, view.Err()
}

func (l *Ledger) query(view *store.View, req *abci.RequestQuery) (*abci.ResponseQuery, error) {
	head := l.store.Head()
	switch {
	case len(req.Data) > maxQueryData:
		return badQuery(fmt.Sprintf("query data of %d bytes is over the limit of %d", len(req.Data), maxQueryData)), nil
	case req.Height < 0 || req.Height > head.Height:
		return badQuery(fmt.Sprintf("height %d is not between 0 and the latest, %d", req.Height, head.Height)), nil
	case head.Height == 0:
		return &abci.ResponseQuery{Code: authz.Busy.Code(), Codespace: codespace, Log: "this node has no block yet"}, nil
	}
	switch req.Path {
	case rpc.PathFact:
		return l.queryFact(view, string(req.Data), req)
	case rpc.PathLatest:
		if policy, ok := strings.CutPrefix(string(req.Data), "epoch/"); ok {
			return l.queryFact(view, authz.EpochKey(policy, authz.CurrentEpoch(view, policy)), req)
		}
		if string(req.Data) == "governance" {
			return l.queryFact(view, authz.GovernanceKey(authz.CurrentGovernance(view).GetSequence()), req)
		}
		if string(req.Data) == "charter" {
			return l.queryFact(view, authz.Key(&pb.Fact{Kind: &pb.Fact_Charter{Charter: l.Charter()}}), req)
		}
		return badQuery(`the data must be "governance", "charter", or "epoch/" and a policy's name`), nil
	case rpc.PathStanding:
		var holder pb.Holder
		if err := wire.Decode(req.Data, &holder); err != nil {
			return badQuery("the holder is " + err.Error()), nil
		}
		return &abci.ResponseQuery{Height: head.Height, Value: wire.Encode(authz.StandingOf(view, &holder, head.TimeMs))}, nil
	case rpc.PathUsage:
		var q pb.UsageQuery
		if err := wire.Decode(req.Data, &q); err != nil || !authz.ValidPolicyName(q.Policy) || len(q.Resource) != sha256.Size {
			return badQuery("the data must be a UsageQuery in its canonical encoding, with a policy and a resource of 32 bytes"), nil
		}
		return &abci.ResponseQuery{Height: head.Height, Value: wire.Encode(authz.UsageOf(view, &q, head.TimeMs))}, nil
	case rpc.PathUncharged:
		var q pb.UnchargedQuery
		if err := wire.Decode(req.Data, &q); err != nil || len(q.Meter.GetGateway()) != ed25519.PublicKeySize || len(q.Meter.GetFolder()) != authz.FolderSize {
			return badQuery("the data must be an UnchargedQuery in its canonical encoding, with a gateway's key and folder"), nil
		}
		return &abci.ResponseQuery{Height: head.Height, Value: wire.Encode(authz.UnchargedOf(view, &q))}, nil
	case rpc.PathHead:
		if req.Height == 0 {
			return &abci.ResponseQuery{Height: head.Height, Value: wire.Encode(head)}, nil
		}
		old, err := l.store.HeadAt(req.Height)
		if old == nil {
			return notKept(req.Height), err
		}
		return &abci.ResponseQuery{Height: old.Height, Value: wire.Encode(old)}, err
	}
	return badQuery(fmt.Sprintf("unknown query path %.64q", req.Path)), nil
}

// Answer calls answer with the committed state, which no block changes meanwhile.
// An error from it refuses the query.
func (l *Ledger) Answer(answer func(authz.Reader, *pb.Head) ([]byte, error)) (*abci.ResponseQuery, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	view, head := l.store.View(), l.store.Head()
	value, err := answer(view, head)
	if err != nil {
		return badQuery(err.Error()), view.Err()
	}
	return &abci.ResponseQuery{Height: head.Height, Value: value}, view.Err()
}

func notKept(height int64) *abci.ResponseQuery {
	return badQuery(fmt.Sprintf("this node does not keep height %d", height))
}

// queryFact answers with no value for a fact that is absent; that cannot be
// proved.
func (l *Ledger) queryFact(view *store.View, key string, req *abci.RequestQuery) (*abci.ResponseQuery, error) {
	head := l.store.Head()
	res := &abci.ResponseQuery{Key: []byte(key), Height: head.Height}
	value, index, err := l.store.RawFact(key)
	if err != nil || value == nil {
		return res, err
	}
	// The app hash of height H is in header H+1, which an idle chain is slow
	// to make. So prefer the height before the latest, whose header exists.
	height := req.Height
	if height == 0 {
		height = max(head.Height-1, 1)
	}
	at, err := l.store.HeadAt(height)
	switch {
	case err != nil:
		return nil, err
	case req.Height == 0 && (at == nil || index >= at.Size_):
		at = head
	case at == nil:
		return notKept(height), nil
	}
	if res.Height = at.Height; index >= at.Size_ {
		return res, nil
	}
	res.Value, res.Index = value, index
	if req.Prove {
		path, err := tlog.ProveRecord(at.Size_, index, view)
		if err != nil {
			return nil, err
		}
		res.ProofOps = proof.Ops(at, index, key, value, path)
	}
	return res, nil
}
