package rpc

import (
	"context"
	"errors"
)

// The queries for a validator's signed word: on a command, and on its state.
const (
	PathAttest  = "/attest"
	PathConfirm = "/confirm"
)

// ErrOldNode means that the node runs a version that lacks a query.
var ErrOldNode = errors.New("the node runs an older version")

// Attest returns an encoded Attestation on a command, unverified.
func (n *Node) Attest(ctx context.Context, id []byte) ([]byte, error) {
	answer, err := n.Query(ctx, Query{Path: PathAttest, Data: id})
	if Says(err, "unknown query path") {
		return nil, ErrOldNode
	}
	if err != nil {
		return nil, err
	}
	return answer.Value, nil
}
