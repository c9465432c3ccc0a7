package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A client closes its streams once it has had no command for streamsIdle.
	streamsIdle = 30 * time.Second
	// A node is dialled again after redialAfter, or after askAgainAfter if it has
	// said that it serves no stream.
	redialAfter, askAgainAfter = time.Second, time.Minute
	// With up to fewCalls under way, every node is asked for proofs. With more, one
	// is, but for each tryAllEvery-th command, which finds the quickest anew.
	fewCalls, tryAllEvery = 8, 16
	// One whose proof comes tardy after the first word of a verdict is not that one
	// again for shunFor.
	tardy, shunFor = crowdedProofGrace / 2, 30 * time.Second
)

// streams are a client's connections to the nodes that have them. A node without
// one is sent each command by itself, and polled.
type streams struct {
	mu    sync.Mutex
	lines []line
	// waiting has the submissions under way, by their command.
	waiting map[ID][]*submission
	started int
	// prover is the node that last brought a verdict first, or -1.
	prover, shunned int
	shunnedUntil    time.Time
	idle            *time.Timer
}

type line struct {
	stream *rpc.Stream
	// end is set from the start of a dial to the end of its stream.
	end   context.CancelFunc
	retry time.Time
	// changed is closed, and made anew, when stream changes.
	changed chan struct{}
}

func (s *streams) init(nodes int) {
	s.lines, s.waiting = make([]line, nodes), map[ID][]*submission{}
	for i := range s.lines {
		s.lines[i].changed = make(chan struct{})
	}
}

// join has a submission hear what the nodes say of its command, until leave.
func (c *Client) join(sub *submission) {
	s, id := &c.streams, ID(sub.command.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting[id], s.started = append(s.waiting[id], sub), s.started+1
	sub.allOpen, sub.prover, sub.crowded = true, -1, len(s.waiting) > fewCalls
	if sub.crowded && s.started%tryAllEvery != 0 && s.prover >= 0 && s.lines[s.prover].stream != nil {
		sub.prover = s.prover
	}
	for i := range s.lines {
		l := &s.lines[i]
		sub.allOpen = sub.allOpen && l.stream != nil
		if l.end == nil && c.nodes[i].sendTo && time.Now().After(l.retry) {
			var ctx context.Context
			ctx, l.end = context.WithCancel(context.Background())
			go c.connect(ctx, i)
		}
	}
}

// leave takes the node that decided the submission, or -1.
func (s *streams) leave(sub *submission, decider int) {
	id := ID(sub.command.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.judgeProver(sub, decider, time.Now())
	if s.waiting[id] = slices.DeleteFunc(s.waiting[id], func(other *submission) bool { return other == sub }); len(s.waiting[id]) == 0 {
		delete(s.waiting, id)
	}
	if s.idle == nil {
		s.idle = time.AfterFunc(streamsIdle, s.closeAll)
	}
	s.idle.Reset(streamsIdle)
}

func (s *streams) judgeProver(sub *submission, decider int, now time.Time) {
	switch {
	case sub.prover >= 0 && !sub.firstWord.IsZero() && now.Sub(sub.firstWord) > tardy:
		if s.shunned, s.shunnedUntil = sub.prover, now.Add(shunFor); s.prover == sub.prover {
			s.prover = -1
		}
	case decider >= 0 && (decider != s.shunned || now.After(s.shunnedUntil)):
		s.prover = decider
	}
}

func (s *streams) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.lines {
		if l.end != nil {
			l.end()
		}
	}
}

// to returns a node's stream, or nil, and what is closed when that changes.
func (s *streams) to(node int) (*rpc.Stream, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lines[node].stream, s.lines[node].changed
}

// connect lasts as long as the stream that it opens.
func (c *Client) connect(ctx context.Context, node int) {
	s, l := &c.streams, &c.streams.lines[node]
	change := func(stream *rpc.Stream) {
		close(l.changed)
		l.stream, l.changed = stream, make(chan struct{})
	}
	stream, err := c.nodes[node].Stream(ctx, func(answers *pb.Answers) { c.hear(node, answers) })
	if err == nil {
		s.mu.Lock()
		change(stream)
		s.mu.Unlock()
		<-stream.Done
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.Is(err, rpc.ErrNoStream) {
		l.retry = time.Now().Add(askAgainAfter)
	} else if ctx.Err() == nil {
		l.retry = time.Now().Add(redialAfter)
	}
	if l.end(); stream != nil {
		change(nil)
	}
	l.end = nil
}

// hear passes a node's message on to the submissions that it is about.
func (c *Client) hear(node int, answers *pb.Answers) {
	if answers.Confirmation != nil {
		c.confirmations.add(node, answers.Confirmation)
	}
	s := &c.streams
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, admission := range answers.Admissions {
		for _, sub := range s.waiting[idOf(admission.Command)] {
			sub.followers[node].notify(admission)
		}
	}
	for _, decision := range answers.Decisions {
		for _, sub := range s.waiting[idOf(decision.Command)] {
			if sub.firstWord.IsZero() {
				sub.firstWord = time.Now()
			}
			sub.followers[node].hearDecision(answers, decision.Facts)
		}
	}
}
