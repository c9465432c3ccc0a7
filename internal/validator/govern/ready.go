package govern

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// readyPatience is how long a node has to say what it supports.
const readyPatience = 5 * time.Second

// Readiness is how much of the voting power has signed that it supports a
// protocol.
type Readiness struct {
	protocol     uint32
	ready, total int64
	height       int64
	// stragglers names each other validator, and doubts each node that gave no
	// signed answer.
	stragglers, doubts []string
	// oldNodes says that one of those runs an older version. It may be no validator.
	oldNodes bool
}

// Survey asks the nodes which protocol they support. Each answer is signed over
// a fresh random id, so no node can speak for another validator, or for its past.
func Survey(ctx context.Context, chainID string, urls []string, now *State, protocol uint32) (*Readiness, error) {
	web := rpc.NewHTTPClient()
	defer web.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	var nodes []*rpc.Node
	for _, url := range urls {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
	}
	id := make([]byte, sha256.Size)
	rand.Read(id)
	words, faults := make([]*pb.Attestation, len(nodes)), make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		asking.Go(func() {
			var encoded []byte
			if encoded, faults[i] = n.Attest(ctx, id); faults[i] == nil {
				words[i], _, faults[i] = proof.CheckAttestation(chainID, encoded, id, now.Governance)
			}
		})
	}
	asking.Wait()
	r := &Readiness{protocol: protocol, total: totalPower(now.Governance)}
	for i, fault := range faults {
		if errors.Is(fault, rpc.ErrOldNode) {
			r.doubts, r.oldNodes = append(r.doubts, nodes[i].URL+" supports only protocol 1"), true
		} else if fault != nil {
			r.doubts = append(r.doubts, fmt.Sprintf("%s: %v", nodes[i].URL, fault))
		}
	}
	r.count(RosterOf(now), words)
	return r, nil
}

func (r *Readiness) count(roster Roster, words []*pb.Attestation) {
	for _, m := range roster.Validators {
		at := slices.IndexFunc(words, func(a *pb.Attestation) bool { return hex.EncodeToString(a.GetValidator()) == m.Key })
		switch {
		case at < 0:
			r.stragglers = append(r.stragglers, fmt.Sprintf("validator %v, with power %d, has not said that it supports protocol %d", m, m.Power, r.protocol))
		case words[at].Protocol < r.protocol:
			r.stragglers = append(r.stragglers, fmt.Sprintf("validator %v, with power %d, supports only protocol %d", m, m.Power, words[at].Protocol))
		default:
			if r.ready == 0 || words[at].Height < r.height {
				r.height = words[at].Height
			}
			r.ready += m.Power
		}
	}
}

// Height is a height that every ready validator has reached.
func (r *Readiness) Height() int64 { return r.height }

// Warnings names the validators and other nodes that would stop, or might.
func (r *Readiness) Warnings() []string {
	if len(r.stragglers) == 0 && !r.oldNodes {
		return nil
	}
	return slices.Concat(r.stragglers, r.doubts, []string{"a node that lacks the protocol stops, until it is started with a newer fairbind"})
}

// Err returns a *Refusal unless more than two thirds of the power is ready. It
// has a line for each straggler.
func (r *Readiness) Err() error {
	if 3*r.ready > 2*r.total {
		return nil
	}
	return refuse(authz.InvalidChange, "validators with %d of %d voting power are ready for protocol %d, and the chain would halt without more than two thirds:\n  %s",
		r.ready, r.total, r.protocol, strings.Join(slices.Concat(r.stragglers, r.doubts), "\n  "))
}
