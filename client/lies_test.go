package client_test

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func (c call) asksFor(key string) bool { return c.Params.Data == hex.EncodeToString([]byte(key)) }

func (c call) about(key string) call {
	c.Params.Data = hex.EncodeToString([]byte(key))
	return c
}

func queryAnswer(a rpc.Answer) string {
	body, _ := json.Marshal(a) // no field can fail
	return fmt.Sprintf(`{"result":{"response":%s}}`, body)
}

func engineAnswer[T any](t *testing.T, result T) string {
	body, err := cmtjson.Marshal(result)
	check(t, err)
	return fmt.Sprintf(`{"result":%s}`, body)
}

// refuser refuses a command for a fact, hides its verdict, and is honest
// about all else.
func refuser(command *authz.Command, outcome authz.Outcome, fact string) behaviour {
	return func(c call) string {
		switch {
		case c.offers():
			return admission(outcome, fact)
		case c.asksFor(authz.VerdictKey(command.ID)):
			return queryAnswer(rpc.Answer{})
		}
		return relay(0)(c)
	}
}

// disbelieved sends a command to four nodes that all tell one lie, and gives up
// once they have been asked often enough to have been heard out.
func disbelieved(t *testing.T, command *authz.Command, lie behaviour) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var nodes []string
	var polls atomic.Int32
	for range 4 {
		nodes = append(nodes, serve(t, func(c call) string {
			if c.asksFor(authz.VerdictKey(command.ID)) && polls.Add(1) > 12 {
				cancel()
			}
			return lie(c)
		}))
	}
	c := open(t, through(nodes...))
	result, err := c.Submit(ctx, command.Tx)
	check(t, err)
	wantOutcome(t, result, authz.Unknown)
	wantOutcome(t, c.Lookup(t.Context(), client.ID(command.ID)), authz.Unknown)
	if result.Tx != client.ID(command.ID) {
		t.Errorf("the result names %s", result.Tx)
	}
}

func TestNoRefusalIsBelievedWithoutItsProof(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	other := w.signReserve(t, "bob", "budget")
	wantOutcome(t, submit(t, w.Client, other), authz.Reserved)
	command := w.signReserve(t, "alice", "unit")
	for name, lie := range map[string]behaviour{
		"no fact":                  refuser(command, authz.Conflict, ""),
		"an absent fact":           refuser(command, authz.StaleWitness, authz.EpochKey(w.name, 2)),
		"an absent verdict":        refuser(command, authz.Duplicate, authz.VerdictKey(command.ID)),
		"another resource":         refuser(command, authz.Conflict, authz.ReservationKey(other.ID)),
		"another's verdict":        refuser(command, authz.Duplicate, authz.VerdictKey(other.ID)),
		"the grant's own epoch":    refuser(command, authz.BadWitness, authz.EpochKey(w.name, 1)),
		"a fact of another nature": refuser(command, authz.Conflict, authz.GovernanceKey(0)),
	} {
		t.Run(name, func(t *testing.T) { disbelieved(t, command, lie) })
	}
	config := through(serve(t, refuser(command, authz.Conflict, authz.ReservationKey(other.ID))), honest.Nodes[1], honest.Nodes[2], honest.Nodes[3])
	wantOutcome(t, submit(t, open(t, config), command), authz.Reserved)
}

func TestAnotherKeysProofIsNotBelieved(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	winner, command := w.signReserve(t, "bob", "unit"), w.signReserve(t, "alice", "unit")
	wantOutcome(t, submit(t, w.Client, winner), authz.Reserved)
	key := authz.VerdictKey(command.ID)
	for name, edit := range map[string]func(*rpc.Answer){
		"as it is":   func(*rpc.Answer) {},
		"relabelled": func(a *rpc.Answer) { a.Key = []byte(key) },
		"rewritten": func(a *rpc.Answer) {
			a.Key, a.Value = []byte(key), []byte(strings.ReplaceAll(string(a.Value), string(winner.ID), string(command.ID)))
		},
		"without proof": func(a *rpc.Answer) { a.Key, a.Proof = []byte(key), nil },
	} {
		t.Run(name, func(t *testing.T) {
			disbelieved(t, command, func(c call) string {
				if c.offers() {
					return admission(authz.Reserved, "")
				}
				if !c.asksFor(key) {
					return relay(0)(c)
				}
				var genuine struct{ Result struct{ Response rpc.Answer } }
				_ = json.Unmarshal([]byte(relay(0)(c.about(authz.VerdictKey(winner.ID)))), &genuine) // fails once the client has gone
				edit(&genuine.Result.Response)
				return queryAnswer(genuine.Result.Response)
			})
		})
	}
}

// forgedChain serves facts under headers that a stranger signed, and returns
// the hash of the stranger's validator set. edit changes a header before that.
func forgedChain(t *testing.T, edit func(*cmttypes.Header), facts ...*pb.Fact) (behaviour, string) {
	set, signers := cmttypes.RandValidatorSet(1, 10)
	endpoint, err := rpc.NewNode(honest.Nodes[0], upstream)
	check(t, err)
	model, err := endpoint.Commit(t.Context(), 1)
	check(t, err)
	answers, commits := map[string]string{}, map[string]string{}
	for i, f := range facts {
		key, value := authz.Key(f), wire.Encode(f)
		root := tlog.RecordHash(proof.Leaf(key, value))
		head := &pb.Head{Size_: 1, FactsRoot: root[:]}
		header := *model.Header
		header.Height, header.AppHash, header.ValidatorsHash = int64(i+2), proof.AppHash(head), set.Hash()
		edit(&header)
		id := cmttypes.BlockID{Hash: header.Hash(), PartSetHeader: model.Commit.BlockID.PartSetHeader}
		votes := cmttypes.NewVoteSet(header.ChainID, header.Height, 0, cmtproto.PrecommitType, set)
		commit, err := cmttypes.MakeExtCommit(id, header.Height, 0, votes, signers, time.Now(), false)
		check(t, err)
		commits[strconv.Itoa(i+2)] = engineAnswer(t, coretypes.NewResultCommit(&header, commit.ToCommit(), true))
		answers[hex.EncodeToString([]byte(key))] = queryAnswer(rpc.Answer{Key: []byte(key), Value: value, Height: int64(i + 1), Proof: proof.Ops(head, 0, key, value, nil)})
	}
	validators := engineAnswer(t, coretypes.ResultValidators{Validators: set.Validators, Count: 1, Total: 1})
	return func(c call) string {
		switch c.Method {
		case "abci_query":
			return answers[c.Params.Data]
		case "commit":
			return commits[c.Params.Height]
		case "validators":
			return validators
		}
		return admission(authz.Reserved, "")
	}, hex.EncodeToString(set.Hash())
}

func TestForgedVerdictsAreNotBelieved(t *testing.T) {
	t.Parallel()
	command := newWorld(t).signReserve(t, "alice", "unit")
	trusted, err := hex.DecodeString(honest.Trust[0])
	check(t, err)
	for _, outcome := range []authz.Outcome{authz.Reserved, authz.Conflict} {
		t.Run(outcome.String(), func(t *testing.T) {
			facts := []*pb.Fact{
				{Tx: command.ID, Height: 1, Kind: &pb.Fact_Verdict{Verdict: &pb.Verdict{Outcome: pb.Outcome(outcome), Fact: authz.ReservationKey(command.ID)}}},
				{Tx: command.ID, Height: 1, Kind: &pb.Fact_Reservation{Reservation: &pb.Reservation{Holder: command.Holder(), Amount: 1}}},
			}
			forger, set := forgedChain(t, func(*cmttypes.Header) {}, facts...)

			// The forgery is flawless but for who signed it.
			gullible := through(serve(t, forger))
			gullible.Trust = []string{set}
			believed := submit(t, open(t, gullible), command)
			wantOutcome(t, believed, outcome)
			if err := open(t, honest).Verify(believed.Receipt); err == nil {
				t.Error("the forged receipt verifies")
			}

			disbelieved(t, command, forger)
			impostor, _ := forgedChain(t, func(h *cmttypes.Header) { h.ValidatorsHash = trusted }, facts...)
			disbelieved(t, command, impostor)
			disbelieved(t, command, func(c call) string {
				if c.Method == "commit" || c.Method == "validators" {
					return relay(0)(c)
				}
				return forger(c)
			})
		})
	}
}

// A later epoch truly stands in a command's way, unless the command was first.
func TestAWinnerIsNotToldStaleWitness(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	won, late := w.signReserve(t, "alice", "unit"), w.signReserve(t, "bob", "budget")
	wantOutcome(t, submit(t, w.Client, won), authz.Reserved)
	w.publish(t, 200)
	wantOutcome(t, submit(t, w.Client, late), authz.StaleWitness)

	liar := serve(t, refuser(won, authz.StaleWitness, authz.EpochKey(w.name, 2)))
	slowOthers := through(liar, serve(t, slow(relay(1))), serve(t, slow(relay(2))), serve(t, slow(relay(3))))
	onlyToLiar := through(liar, honest.Nodes[1], honest.Nodes[2], honest.Nodes[3])
	onlyToLiar.SendTo = []string{liar}
	for _, config := range []client.Config{slowOthers, onlyToLiar} {
		wantOutcome(t, submit(t, open(t, config), won), authz.Reserved)
	}
	for _, config := range []client.Config{through(liar, serve(t, hang), serve(t, hang), dead(t)), through(liar), through(liar, liar+"/")} {
		config.Timeout = 600 * time.Millisecond
		wantOutcome(t, submit(t, open(t, config), won), authz.Unknown)
	}
}

func TestALiarCannotMisleadAUse(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	mine, others := w.signReserve(t, "alice", "budget"), w.signReserve(t, "bob", "budget")
	wantOutcome(t, submit(t, w.Client, mine), authz.Reserved)
	wantOutcome(t, submit(t, w.Client, others), authz.Reserved)
	liar := serve(t, func(c call) string {
		if c.Params.Path != rpc.PathStanding {
			return queryAnswer(rpc.Answer{})
		}
		return queryAnswer(rpc.Answer{Height: 1 << 40, Value: wire.Encode(&pb.Standing{Epoch: 9, Open: [][]byte{others.ID}, Latest: others.ID})})
	})
	c, request := open(t, through(liar, honest.Nodes[1], honest.Nodes[2], honest.Nodes[3])), w.request(t, "alice", "budget")
	status, err := c.Status(t.Context(), request.Grant)
	if err != nil || status.Epoch != 1 || status.Outcome != authz.Reserved {
		t.Errorf("got %+v, %v", status, err)
	}
	used, err := c.Use(t.Context(), request)
	check(t, err)
	if wantOutcome(t, used, authz.Used); used.Reservation != client.ID(mine.ID) {
		t.Errorf("it used %s", used.Reservation)
	}
}
