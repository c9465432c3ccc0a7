package fairmempool_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

// command reads a name and then words: "x:k" and "s:k" are exclusive and shared
// keys, "q:k" is a quota of two, and "heavy" weighs three.
func command(text string) *fairmempool.Command {
	id := sha256.Sum256([]byte(text))
	c := &fairmempool.Command{ID: string(id[:]), Tx: []byte(text)}
	for _, word := range strings.Fields(text) {
		switch kind, key, _ := strings.Cut(word, ":"); kind {
		case "x":
			c.Exclusive = append(c.Exclusive, key)
		case "s":
			c.Shared = append(c.Shared, key)
		case "q":
			c.Quotas = append(c.Quotas, fairmempool.Quota{Key: key, Max: 2})
		case "heavy":
			c.Weight = 3
		}
	}
	return c
}

var keys = func() (keys []crypto.PrivKey) {
	for i := range 5 {
		keys = append(keys, ed25519.GenPrivKeyFromSecret([]byte{byte(i)}))
	}
	return keys
}()

func address(i int) []byte { return keys[i].PubKey().Address() }

// executed is a Chain that knows every key, and refuses what has executed.
type executed map[string]bool

func (e executed) Publishable(tx []byte) (*fairmempool.Command, error) {
	if e[string(tx)] || len(tx) == 0 {
		return nil, errors.New("not publishable")
	}
	return command(string(tx)), nil
}

func (executed) ValidatorKey(a []byte) crypto.PubKey {
	for i, key := range keys {
		if string(address(i)) == string(a) {
			return key.PubKey()
		}
	}
	return nil
}

func (e executed) PublisherKey(a []byte) crypto.PubKey { return e.ValidatorKey(a) }

func newRules(limits fairmempool.Limits) fairmempool.Rules {
	return fairmempool.Rules{ChainID: "test", Limits: limits, Chain: executed{}}
}

var roomy = fairmempool.Limits{Share: 1 << 16, KeyShare: 1 << 16, MaxExecute: 1 << 16}

func waiting(publisher int, texts ...string) (line fairmempool.Line) {
	for _, text := range texts {
		line = append(line, fairmempool.Waiting{Command: command(text), Publisher: string(address(publisher))})
	}
	return line
}

func signVote(key crypto.PrivKey, chainID string, height int64, round int32, extension []byte) abci.ExtendedVoteInfo {
	signature, err := key.Sign(cmttypes.VoteExtensionSignBytes(chainID, &cmtproto.Vote{Height: height, Round: round, Extension: extension}))
	if err != nil {
		panic(err)
	}
	return abci.ExtendedVoteInfo{
		Validator:   abci.Validator{Address: key.PubKey().Address(), Power: 10},
		BlockIdFlag: cmtproto.BlockIDFlagCommit, VoteExtension: extension, ExtensionSignature: signature,
	}
}

// blockOf is what the other validators see of a proposal.
func blockOf(req *abci.RequestPrepareProposal, txs [][]byte) fairmempool.Block {
	b := fairmempool.Block{Height: req.Height, Hash: fmt.Append(nil, req.Height), Proposer: req.ProposerAddress, Txs: txs}
	b.LastCommit.Round = req.LocalLastCommit.Round
	for _, v := range req.LocalLastCommit.Votes {
		b.LastCommit.Votes = append(b.LastCommit.Votes, abci.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
	}
	return b
}

// A rig is validator 0's pool with its journal, clock and committed state.
type rig struct {
	*fairmempool.Pool
	t       *testing.T
	rules   fairmempool.Rules
	journal *abcitest.Journal
	micros  int64
}

func newRig(t *testing.T, limits fairmempool.Limits) *rig {
	r := &rig{t: t, rules: newRules(limits), journal: new(abcitest.Journal), micros: 1}
	r.restart()
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) restart() {
	r.t.Helper()
	var err error
	r.Pool, err = fairmempool.OpenPool(r.rules, fairmempool.PoolOptions{
		Self: address(0), Journal: r.journal, Now: func() time.Time { return time.UnixMicro(r.micros) },
	})
	r.must(err)
}

func (r *rig) admitAt(micros int64, text string) {
	r.t.Helper()
	r.micros = micros
	r.must(r.Admit(command(text)))
}

// publishing is the step of a block that executes nothing.
func (r *rig) publishing(hash string, publisher int, texts ...string) *fairmempool.Step {
	published := waiting(publisher, texts...)
	return &fairmempool.Step{Block: []byte(hash), Published: published, Line: append(r.rules.Line[:len(r.rules.Line):len(r.rules.Line)], published...)}
}

// executing is the step of a block that executes the first n waiting commands.
func (r *rig) executing(n int) *fairmempool.Step {
	return &fairmempool.Step{Block: []byte("executing"), Execute: r.rules.Line[:n], Line: r.rules.Line[n:]}
}

func (r *rig) commit(step *fairmempool.Step) {
	r.t.Helper()
	r.must(r.Commit(step))
	r.rules.Line = step.Line
	for _, w := range step.Execute {
		r.rules.Chain.(executed)[string(w.Tx)] = true
	}
}

func (r *rig) report(step *fairmempool.Step) fairmempool.Report {
	r.t.Helper()
	report, err := r.Report(step)
	r.must(err)
	return report
}
