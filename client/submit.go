package client

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// patience is how long a command that no node has admitted is offered again.
	patience = 3 * time.Second
)

// Submit sends a signed command and waits for its verdict. Sending the same
// bytes again is always safe, and returns the same verdict.
func (c *Client) Submit(ctx context.Context, tx []byte) (Result, error) {
	command, err := authz.Parse(tx)
	if err != nil {
		return Result{}, err
	}
	if !command.SignedFor(c.trust.ChainID) {
		return Result{}, fmt.Errorf("the command is not signed for chain %q", c.trust.ChainID)
	}
	result := c.submit(ctx, command)
	result.explain(command, nil)
	return result, nil
}

// A submission is one command on its way. A goroutine for each node offers it
// and asks for its verdict, so that no node can hold up another.
type submission struct {
	*Client
	command *authz.Command
	news    chan news
	// doubt is set when a refusal needs the word of nodes outside SendTo.
	doubt     atomic.Bool
	followers []follower
	// These are as the client's streams stood at the start. prover is the node to ask
	// for proofs, or -1 for all.
	allOpen, crowded bool
	prover           int
	// firstWord is when a stream first told of a verdict. The streams' lock guards it.
	firstWord time.Time
}

type nodeState int

const (
	silent    nodeState = iota
	unreached           // nothing was sent
	failed              // the node may or may not have the command
	admitted
	busy
	refused // on the node's word alone
	doomed  // with proof that the command cannot succeed any more
	decided // with proof of its outcome
)

type news struct {
	node   int
	state  nodeState
	result Result
	// denial is set for a node that says doomed.
	denial *denial
}

func (c *Client) submit(ctx context.Context, command *authz.Command) Result {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	s := &submission{Client: c, command: command, news: make(chan news, len(c.nodes)), followers: make([]follower, len(c.nodes))}
	for i := range s.followers {
		s.followers[i] = follower{submission: s, ctx: ctx, index: i, node: c.nodes[i], heard: make(chan *pb.Admission, 2)}
	}
	decider := -1
	c.join(s)
	defer func() { c.streams.leave(s, decider) }()
	first := rand.IntN(len(c.nodes))
	for i := range s.followers {
		go s.followers[i].follow((i + first) % len(c.nodes))
	}
	latest := make([]news, len(c.nodes))
	// holding marks the nodes that have admitted the command, and not refused it since.
	holding := make([]bool, len(c.nodes))
	giveUp := time.NewTimer(patience)
	defer giveUp.Stop()
	var settle <-chan time.Time
	impatient, taken := false, false
	for {
		select {
		case n := <-s.news:
			if n.state == decided {
				decider = n.node
				return n.result
			}
			latest[n.node], taken = n, taken || n.state == admitted || n.state == failed
			holding[n.node] = n.state == admitted || holding[n.node] && n.state < admitted
		case <-giveUp.C:
			impatient = true
		case <-settle:
			if result, ok := s.doom(latest, holding); ok {
				return result
			}
			settle = nil
		case <-ctx.Done():
			return s.unknown(latest, "no verdict was proved in time")
		}
		// Any node with a verdict gets the time to say so.
		result, ok := s.doom(latest, holding)
		switch {
		case ok && count(latest, silent) == 0:
			return result
		case ok && settle == nil:
			settle = time.After(grace)
		case !ok && impatient && !taken:
			if result, ok := s.abandon(latest); ok {
				return result
			}
		}
	}
}

// doom returns a refusal that may be believed. A proof of doom does not show that
// the command failed before it, too. A correct validator's refusal does, and a
// node that holds the command will see it to a verdict.
func (s *submission) doom(latest []news, holding []bool) (result Result, ok bool) {
	var denials []*denial
	for i, n := range latest {
		if n.state == doomed && (s.nodes[i].listed || n.denial.signer != nil) {
			denials, result = append(denials, n.denial), n.result
		}
	}
	return result, !slices.Contains(holding, true) && outweighs(denials, s.listed)
}

// abandon ends a submission that no node has taken, if more waiting is futile.
func (s *submission) abandon(latest []news) (Result, bool) {
	if result, ok := s.agreed(latest, busy); ok {
		return result, true
	}
	if _, ok := s.agreed(latest, refused); ok {
		return s.unknown(latest, "the nodes refuse the command, and cannot prove why"), true
	}
	for i, n := range latest {
		if s.nodes[i].sendTo && n.state != unreached {
			return Result{}, false
		}
	}
	return s.unknown(latest, "no node could be reached"), true
}

func count(latest []news, state nodeState) int {
	total := 0
	for _, n := range latest {
		if n.state == state {
			total++
		}
	}
	return total
}

// agreed returns the result of enough listed nodes in one state.
func (s *submission) agreed(latest []news, state nodeState) (result Result, ok bool) {
	votes := 0
	for i, n := range latest {
		if n.state == state && s.nodes[i].listed {
			votes, result = votes+1, n.result
		}
	}
	return result, votes >= s.enough
}

func (s *submission) unknown(latest []news, why string) Result {
	var telling news
	for _, n := range latest {
		if n.result.Reason != "" && n.state >= telling.state {
			telling = n
		}
	}
	switch {
	case telling.state == doomed:
		why += fmt.Sprintf("; too little of the voting power confirms %s (%s)", telling.result.Outcome, telling.result.Reason)
	case telling.result.Reason != "":
		why += "; " + telling.result.Reason
	}
	return Result{Tx: ID(s.command.ID), Reason: why, Signed: s.signed()}
}

func (s *submission) signed() string { return base64.StdEncoding.EncodeToString(s.command.Tx) }

func (s *submission) verdict(ctx context.Context, n node) (Result, error) {
	verdict, err := s.fact(ctx, n, authz.VerdictKey(s.command.ID))
	if err != nil {
		return Result{}, err
	}
	return resultOf(verdict, func(key string) (*proven, error) { return s.fact(ctx, n, key) })
}

func (s *submission) offer(ctx context.Context, n node) (nodeState, Result) {
	send := n.Broadcast
	if !n.sendTo {
		send = n.Probe
	}
	answer, err := send(ctx, s.command.Tx)
	return s.judge(ctx, n, answer, err)
}

// judge says what a node's answer to an offer comes to.
func (s *submission) judge(ctx context.Context, n node, answer rpc.Admission, err error) (nodeState, Result) {
	result := Result{Tx: ID(s.command.ID)}
	switch {
	case rpc.Says(err, "mempool is full"):
		answer = rpc.Admission{Code: authz.Busy.Code(), Log: "the mempool is full"}
	case ctx.Err() != nil || (!n.sendTo && (err != nil || answer.Code == 0)):
		return silent, result
	case rpc.Unreached(err):
		result.Reason = err.Error()
		return unreached, result
	case err != nil:
		result.Reason = n.URL + ": " + err.Error()
		return failed, result
	case answer.Code == 0:
		return admitted, result
	}
	result.Reason = hearsay(n, answer.Log)
	if answer.Fact != "" {
		if state, proved, err := s.prove(ctx, n, answer.Fact); err == nil {
			s.doubt.Store(true)
			return state, proved
		} else if ctx.Err() == nil {
			result.Reason += ", unproven: " + err.Error()
		}
	}
	s.doubt.Store(true)
	if answer.Code == authz.Busy.Code() {
		result.Outcome, result.Signed = authz.Busy, s.signed()
		return busy, result
	}
	return refused, result
}

// prove works out for itself what the fact behind a refusal means.
func (s *submission) prove(ctx context.Context, n node, key string) (nodeState, Result, error) {
	if key == authz.VerdictKey(s.command.ID) {
		result, err := s.verdict(ctx, n)
		return decided, result, err
	}
	fact, err := s.fact(ctx, n, key)
	if err != nil {
		return refused, Result{}, err
	}
	refusal, conclusive := authz.Refute(s.trust.ChainID, s.command, fact.Fact)
	if refusal == nil {
		return refused, Result{}, errors.New("the fact that it names does not stand in the command's way")
	}
	result := Result{Outcome: refusal.Outcome, Tx: ID(s.command.ID), Height: fact.Height, Proven: true, Reason: refusal.Reason, Cause: idOf(fact.Tx), Receipt: fact.receipt}
	if fact.GetEpoch() != nil && (refusal.Outcome == authz.Exhausted || refusal.Outcome == authz.BadWitness) {
		// The fault is the command's own, and the epoch only shows it.
		result.Cause, result.Height = ID{}, 0
	}
	if refusal.Outcome == authz.Duplicate {
		result = done(fact, true)
	}
	if conclusive {
		return decided, result, nil
	}
	return doomed, result, nil
}
