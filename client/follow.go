package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// resendAfter is how often a node that admitted a command is given it
	// again, in case it has lost it.
	resendAfter = 2 * time.Second
	// Between them, the nodes without a stream are asked for the verdict this often.
	firstPoll, slowestPoll = 15 * time.Millisecond, 250 * time.Millisecond
	// A node that has said that there is a verdict is asked for its proof after so
	// long, in case the proof or the confirmations do not come. It is longer for a
	// client with many calls, which takes longer over what does come.
	proofGrace, crowdedProofGrace = 50 * time.Millisecond, 500 * time.Millisecond
)

// A follower offers a submission's command to one node, and learns its verdict: from
// the node's stream while it has one, and otherwise by polling.
type follower struct {
	*submission
	ctx   context.Context
	index int
	node  node
	// heard has what the stream says: an admission, or nil for word of a verdict.
	heard chan *pb.Admission
	// checking is set once the stream has brought facts.
	checking atomic.Bool

	// The rest belongs to follow.
	state   nodeState
	offered time.Time
	// stream is the one that the command was last offered on. unanswered says that its
	// admission has yet to come, and watched that it will tell of the verdict.
	stream              *rpc.Stream
	unanswered, watched bool
}

// follow takes turns with the other nodes at polling, until the context ends.
func (f *follower) follow(turn int) {
	poll := firstPoll
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for wait := poll * time.Duration(turn+1); f.state != decided; {
		stream, changed := f.streams.to(f.index)
		if f.send(stream); f.watched || f.unanswered {
			timer.Reset(resendAfter)
		} else {
			timer.Reset(wait)
		}
		if !f.await(timer, changed, wait) {
			continue
		}
		if f.ctx.Err() != nil {
			return
		}
		poll = min(poll*5/4, slowestPoll)
		wait = poll * time.Duration(len(f.nodes))
		if result, err := f.verdict(f.ctx, f.node); err == nil {
			f.tell(decided, result)
		} else if f.state == admitted && !errors.Is(err, ErrNotFound) && f.ctx.Err() == nil {
			f.tell(admitted, Result{Reason: f.node.URL + ": " + err.Error()})
		}
	}
}

// send offers the command if that is due.
func (f *follower) send(stream *rpc.Stream) {
	lost := stream != f.stream && f.stream != nil
	if f.unanswered && (lost || time.Since(f.offered) >= resendAfter) {
		// The node may have it, whatever becomes of later offers.
		f.tell(failed, Result{Reason: f.node.URL + ": its stream gave no answer"})
		stream = nil
	}
	if stream == f.stream && f.state == admitted && time.Since(f.offered) < resendAfter {
		return
	}
	f.stream, f.unanswered, f.watched = stream, stream != nil, false
	switch {
	case stream != nil:
		f.offered = time.Now()
		stream.Offer(&pb.Offer{Tx: f.command.Tx, Prove: f.prover < 0 || f.prover == f.index, Early: f.early, Everywhere: f.everywhere()})
	case f.node.sendTo || f.doubt.Load():
		if f.offered = time.Now(); f.early {
			f.keeper.Known(0)
		}
		f.tell(f.offer(f.ctx, f.node))
	}
}

// everywhere reports whether every validator is being sent the command by stream.
func (f *follower) everywhere() bool {
	set, _ := f.keeper.Known(0)
	return f.allOpen && set != nil && len(f.nodes) >= len(set.Validators)
}

// await handles what the stream says. It is true when it is time to poll, or to
// give up, and false if the stream has changed or the command is decided.
func (f *follower) await(timer *time.Timer, changed <-chan struct{}, wait time.Duration) bool {
	for told := false; f.state != decided; {
		select {
		case <-f.ctx.Done():
			return true
		case <-timer.C:
			return true
		case <-changed:
			return false
		case a := <-f.heard:
			if a == nil {
				told, f.watched = true, false
				if timer.Reset(proofGrace); f.crowded {
					timer.Reset(crowdedProofGrace)
				}
			} else if f.unanswered {
				f.unanswered, f.watched = false, a.Code == 0 && !a.Unwatched && !told
				if f.tell(f.judge(f.ctx, f.node, rpc.Admission{Code: a.Code, Fact: a.Fact, Log: a.Log}, nil)); !f.watched && !told {
					timer.Reset(wait)
				}
			}
		}
	}
	return false
}

// notify drops what a node sends beyond its due.
func (f *follower) notify(a *pb.Admission) {
	select {
	case f.heard <- a:
	default:
	}
}

func (f *follower) tell(state nodeState, result Result) {
	told := news{node: f.index, state: state, result: result}
	if state == doomed {
		var err error
		if told.denial, err = f.deny(f.ctx, f.node, f.command.ID, result.Height); err != nil {
			told.state, told.result = refused, Result{Reason: "the validators' powers are not known: " + err.Error()}
		} else if told.denial == nil {
			told.state, told.result = admitted, Result{}
		}
	}
	if f.report(told) {
		f.state = told.state
	}
}

func (f *follower) report(n news) bool {
	select {
	case f.news <- n:
		return true
	case <-f.ctx.Done():
		return false
	}
}

// hearDecision checks the facts on a goroutine of their own, as the follower's may
// be waiting for the node. If they prove nothing, it goes on to poll.
func (f *follower) hearDecision(answers *pb.Answers, facts []*pb.ProvenFact) {
	f.notify(nil)
	if len(facts) == 0 || f.checking.Swap(true) {
		return
	}
	go func() {
		if result, err := f.resultFrom(answers, facts); err == nil {
			f.report(news{node: f.index, state: decided, result: result})
		}
	}()
}

func (f *follower) resultFrom(answers *pb.Answers, facts []*pb.ProvenFact) (Result, error) {
	h, err := f.above(answers)
	if err != nil {
		return Result{}, err
	}
	fact := func(i int) (*proven, error) {
		p, err := proof.Decode(facts[min(i, len(facts)-1)].Proof)
		if err != nil {
			return nil, err
		}
		return f.provenUnder(h, p, facts[min(i, len(facts)-1)].Fact)
	}
	first, err := fact(0)
	switch {
	case err != nil:
		return Result{}, err
	case !bytes.Equal(first.Tx, f.command.ID):
		return Result{}, errors.New("the fact is another command's")
	case first.GetVerdict() == nil && !concludes(first.Fact, f.command):
		return Result{}, errors.New("the fact is not the last that the command wrote")
	case first.GetVerdict() == nil:
		return done(first, false), nil
	}
	return resultOf(first, func(key string) (*proven, error) {
		named, err := fact(1)
		if err == nil && named.receipt.Key != key {
			return nil, fmt.Errorf("the verdict names %q, and the node sends %q", key, named.receipt.Key)
		}
		return named, err
	})
}

// concludes reports whether a fact that a command wrote is the one that its verdict
// names. Only three kinds of command write another before or beside that.
func concludes(f *pb.Fact, c *authz.Command) bool {
	return f.GetCharter() == nil && f.GetGateways() == nil && (f.GetReservation() == nil || !c.Body.GetReserve().GetUse())
}

// above returns what vouches for the state after a message's block.
func (f *follower) above(answers *pb.Answers) (*header, error) {
	if len(answers.Header) == 0 && f.early {
		quorum, err := f.confirmed(f.ctx, answers.Height)
		if err != nil {
			return nil, err
		}
		return &header{confirmations: quorum, appHash: quorum[0].AppHash}, nil
	}
	height := answers.Height + 1
	if h, ok := f.headers.Get(height); ok {
		return h, nil
	}
	_, err, _ := f.verifying.Do(f.node.URL+" "+strconv.FormatInt(height, 10), func() (any, error) {
		signed, err := proof.DecodeHeader(answers.Header)
		if err != nil {
			return nil, err
		}
		verified, err := proof.CheckHeader(f.trust.ChainID, signed)
		if err == nil {
			_, err = f.trustHeader(f.ctx, f.node, signed, verified)
		}
		return nil, err
	})
	if h, ok := f.headers.Get(height); ok {
		return h, nil
	}
	return nil, errors.Join(errors.New("the node sends no header above the verdict"), err)
}
