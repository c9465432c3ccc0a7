package fairmempool_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/fairmempool"
)

// A theatre is one validator of an application that books seats. A transaction
// reads "ada books 7A".
type theatre struct {
	key        crypto.PrivKey
	validators map[string]crypto.PubKey
	rules      fairmempool.Rules
	pool       *fairmempool.Pool

	seats   map[string]string
	decided map[string]bool
}

// Publishable implements fairmempool.Chain. Bookings of one seat conflict.
func (t *theatre) Publishable(tx []byte) (*fairmempool.Command, error) {
	_, seat, ok := strings.Cut(string(tx), " books ")
	if !ok || t.decided[string(tx)] {
		return nil, errors.New("not a new booking")
	}
	id := sha256.Sum256(tx)
	return &fairmempool.Command{ID: string(id[:]), Tx: tx, Exclusive: []string{seat}}, nil
}

// ValidatorKey implements fairmempool.Chain.
func (t *theatre) ValidatorKey(address []byte) crypto.PubKey { return t.validators[string(address)] }

// PublisherKey implements fairmempool.Chain.
func (t *theatre) PublisherKey(address []byte) crypto.PubKey { return t.ValidatorKey(address) }

func (t *theatre) checkTx(tx string) { check(t.pool.Admit(value(t.Publishable([]byte(tx))))) }

// extendVote also signs, which CometBFT does for a real application.
func (t *theatre) extendVote(b fairmempool.Block) abci.ExtendedVoteInfo {
	report := value(t.pool.Report(value(t.rules.Check(b)))).Encode()
	message := cmttypes.VoteExtensionSignBytes(t.rules.ChainID, &cmtproto.Vote{Height: b.Height, Extension: report})
	return abci.ExtendedVoteInfo{
		Validator: abci.Validator{Address: t.key.PubKey().Address(), Power: 1}, BlockIdFlag: cmtproto.BlockIDFlagCommit,
		VoteExtension: report, ExtensionSignature: value(t.key.Sign(message)),
	}
}

func (t *theatre) finalizeAndCommit(b fairmempool.Block) {
	step := value(t.rules.Check(b))
	for _, w := range step.Execute {
		if guest, seat, _ := strings.Cut(string(w.Tx), " books "); t.seats[seat] == "" {
			t.seats[seat] = guest
		}
		t.decided[string(w.Tx)] = true
	}
	check(t.pool.Commit(step))
	t.rules.Line = step.Line
}

// Four validators sell seats first come, first served, though one of them has a
// favourite. The loop stands in for CometBFT.
func Example() {
	dir := value(os.MkdirTemp("", "theatre"))
	defer func() { check(os.RemoveAll(dir)) }()
	var nodes []*theatre
	validators := map[string]crypto.PubKey{}
	for i := range 4 {
		t := &theatre{key: ed25519.GenPrivKey(), validators: validators, seats: map[string]string{}, decided: map[string]bool{}}
		t.rules = fairmempool.Rules{
			ChainID: "theatre", Chain: t, Version: fairmempool.Version2, LastVersion: fairmempool.Version2, MaxNamed: 100,
			Limits: fairmempool.Limits{Share: 100, KeyShare: 10, MaxExecute: 100, MaxReport: 16 << 10},
		}
		journal, _, err := fairmempool.OpenJournal(filepath.Join(dir, fmt.Sprint(i)))
		check(err)
		defer func() { check(journal.Close()) }()
		self := t.key.PubKey()
		t.pool = value(fairmempool.OpenPool(t.rules, fairmempool.PoolOptions{Self: self.Address(), Journal: journal}))
		nodes, validators[string(self.Address())] = append(nodes, t), self
	}

	// Ada is first, but the first proposer acts as if she had never asked, and publishes
	// Ben's booking alone. The votes name hers, so it needs no publishing to go ahead.
	for _, t := range nodes[1:] {
		t.checkTx("ada books 7A")
	}
	for _, t := range nodes {
		t.checkTx("ben books 7A")
	}

	var votes []abci.ExtendedVoteInfo
	for i, proposer := range nodes[:2] {
		b := fairmempool.Block{Height: int64(i + 1), Hash: []byte{byte(i)}, Proposer: proposer.key.PubKey().Address()}
		for _, v := range votes {
			b.LastCommit.Votes = append(b.LastCommit.Votes, abci.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
		}
		b.Txs = proposer.rules.Propose(&abci.RequestPrepareProposal{
			Height: b.Height, ProposerAddress: b.Proposer, LocalLastCommit: abci.ExtendedCommitInfo{Votes: votes}, MaxTxBytes: 1 << 20,
		}, proposer.pool.Unpublished(), proposer.key)
		fmt.Printf("block %d executes %q\n", b.Height, b.Txs[1:])

		if swapped := b; len(b.Txs) > 2 {
			swapped.Txs = slices.Clone(b.Txs)
			slices.Reverse(swapped.Txs[1:])
			_, err := nodes[3].rules.Check(swapped)
			fmt.Println("the other way round is rejected:", err != nil)
		}

		votes = nil
		for _, t := range nodes {
			votes = append(votes, t.extendVote(b))
			t.finalizeAndCommit(b)
		}
	}
	fmt.Println("seat 7A goes to", nodes[0].seats["7A"])

	// Output:
	// block 1 executes []
	// block 2 executes ["ada books 7A" "ben books 7A"]
	// the other way round is rejected: true
	// seat 7A goes to ada
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func value[T any](v T, err error) T {
	check(err)
	return v
}
