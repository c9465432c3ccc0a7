package client_test

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtversion "github.com/cometbft/cometbft/proto/tendermint/version"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A notary is a chain of one validator, who signs any header.
type notary struct {
	chainID string
	key     ed25519.PrivKey
}

var genuine = notary{"main", ed25519.PrivKey(abcitest.Key("validator"))}

func (n notary) set() *cmttypes.ValidatorSet {
	return cmttypes.NewValidatorSet([]*cmttypes.Validator{cmttypes.NewValidator(n.key.PubKey(), 10)})
}

func (n notary) sign(tb testing.TB, appHash []byte, next notary) *pb.SignedHeader {
	at, set := time.Unix(1_800_000_000, 0).UTC(), n.set()
	header := &cmttypes.Header{
		Version: cmtversion.Consensus{Block: version.BlockProtocol}, ChainID: n.chainID, Height: 50, Time: at,
		ValidatorsHash: set.Hash(), NextValidatorsHash: next.set().Hash(), AppHash: appHash, ProposerAddress: n.key.PubKey().Address(),
	}
	commit := &cmttypes.Commit{
		Height: header.Height, BlockID: cmttypes.BlockID{Hash: header.Hash(), PartSetHeader: cmttypes.PartSetHeader{Total: 1, Hash: set.Hash()}},
		Signatures: []cmttypes.CommitSig{{BlockIDFlag: cmttypes.BlockIDFlagCommit, ValidatorAddress: header.ProposerAddress, Timestamp: at}},
	}
	signature, err := n.key.Sign(commit.VoteSignBytes(n.chainID, 0))
	check(tb, err)
	commit.Signatures[0].Signature = signature
	signed, err := proof.Pack(header, commit, set.Validators)
	check(tb, err)
	return signed
}

// verifier returns a client that trusts the notary.
func (n notary) verifier(tb testing.TB) *client.Client {
	c, err := client.New(client.Config{ChainID: n.chainID, Trust: []string{hex.EncodeToString(n.set().Hash())}, Nodes: []string{dead(tb)}})
	check(tb, err)
	return c
}

// receipts returns one for each kind of fact, from the real application. They
// are the same in every process, which fuzzing needs.
func (n notary) receipts(tb testing.TB, links ...*pb.SignedHeader) (all []*client.Receipt) {
	net := abcitest.New(tb, abcitest.Options{Powers: []int64{10}})
	p := abcitest.NewPolicy("api", abcitest.Permission{Agent: "alice", Resource: "budget", Ceiling: 10, HoldMs: 1000},
		abcitest.Permission{Agent: "alice", Resource: "daily", Ceiling: 10, Per: pb.Per_PER_DAY, Within: []abcitest.Parent{{Resource: "team", Ceiling: 10}}}).Gateways("llm")
	metered, refused := p.Metered("alice", "daily", 7, true, "llm"), p.Take("alice", "daily", 7, false)
	held, used, claim := p.Take("alice", "budget", 7, false), p.Take("alice", "budget", 7, true), p.Claim("alice", "budget")
	used.Body.GetReserve().Binding = bytes.Repeat([]byte{0xab}, 32)
	used = p.Sign("alice", used.Body)
	net.Run(p.Publish())
	net.Run(claim)
	net.Run(held)
	net.Advance(time.Minute)
	net.Run(used)
	net.Run(metered)
	net.Run(refused)
	net.Run(p.Charge("llm", metered, 5))
	node := net.Nodes[0]
	lapse := authz.Key(&pb.Fact{Kind: &pb.Fact_Lapse{Lapse: &pb.Lapse{
		Policy: "api", Resource: held.Holder().Resource, ThroughMs: node.Fact(authz.ReservationKey(held.ID)).GetReservation().DeadlineMs,
	}}})
	for _, key := range []string{
		authz.SettlementKey(used.ID), authz.ReservationKey(held.ID), authz.VerdictKey(held.ID), lapse,
		node.Fact(authz.VerdictKey(claim.ID)).GetVerdict().Fact, authz.EpochKey("api", 1), authz.GovernanceKey(0),
		authz.SettlementKey(metered.ID), authz.VerdictKey(refused.ID), authz.BillKey(metered.ID), authz.GatewaysKey("api", 1),
	} {
		answer := node.Query(rpc.PathFact, []byte(key), 0)
		paths, err := proof.FromOps(answer.ProofOps)
		if err != nil {
			tb.Fatal(key, err)
		}
		paths.Header, paths.Links = n.sign(tb, net.Chain[answer.Height-1].Result.AppHash, n), links
		all = append(all, client.NewReceipt(n.chainID, node.Fact(key), paths))
	}
	return all
}

func verifyFile(c *client.Client, data []byte) error {
	r, err := client.ParseReceipt(data)
	if err != nil {
		return err
	}
	return c.Verify(r)
}

func TestAReceiptWithAnyFieldAlteredIsRefused(t *testing.T) {
	t.Parallel()
	type file map[string]json.RawMessage
	c, filled := genuine.verifier(t), map[string]bool{}
	for _, r := range genuine.receipts(t) {
		var original file
		check(t, json.Unmarshal(r.Encode(), &original))
		verify := func(edit func(file)) error {
			edited := maps.Clone(original)
			edit(edited)
			data, err := json.Marshal(edited)
			check(t, err)
			return verifyFile(c, data)
		}
		// Another writer may order, space and escape the fields in its own way.
		check(t, verify(func(f file) { f["key"] = bytes.ReplaceAll(f["key"], []byte("/"), []byte(`\/`)) }))

		for field := range reflect.TypeFor[client.Receipt]().Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			old, present := original[name]
			values := []string{`null`, `0`, `2`, `""`, `"x"`, `"conflict"`, `"unknown"`, fmt.Sprintf("%q", client.ID{}), fmt.Sprintf("%q", client.ID{2})}
			if present {
				filled[name] = true
				values = append(values, strings.ToLower(string(old)), strings.ToUpper(string(old)))
				if verify(func(f file) { delete(f, name) }) == nil {
					t.Errorf("%s verifies without %q", r.Key, name)
				}
				if verify(func(f file) { delete(f, name); f[strings.ToUpper(name)] = old }) == nil {
					t.Errorf("%s verifies with %q renamed", r.Key, name)
				}
			}
			for _, value := range values {
				if value != string(old) && verify(func(f file) { f[name] = json.RawMessage(value) }) == nil {
					t.Errorf("%s verifies with %q set to %.70s", r.Key, name, value)
				}
			}
		}
		if verify(func(f file) { f["note"] = json.RawMessage(`"paid"`) }) == nil {
			t.Errorf("%s verifies with a field of its own", r.Key)
		}
	}
	if want := reflect.TypeFor[client.Receipt]().NumField(); len(filled) != want {
		t.Errorf("the receipts fill %d of %d fields", len(filled), want)
	}
}

func TestAReceiptWithAnyByteAlteredIsRefused(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	result, err := w.Reserve(t.Context(), w.request(t, "alice", "unit"))
	check(t, err)
	wantOutcome(t, result, authz.Reserved)
	r := *result.Receipt
	for name, text := range map[string]*string{"fact": &r.Fact, "proof": &r.Proof} {
		check(t, w.Verify(&r))
		data, err := base64.StdEncoding.DecodeString(*text)
		check(t, err)
		for i := range data {
			for bit := range 8 {
				if testing.Short() && bit != i%8 {
					continue
				}
				data[i] ^= 1 << bit
				if *text = base64.StdEncoding.EncodeToString(data); w.Verify(&r) == nil {
					t.Errorf("bit %d of byte %d of the %s is not checked", bit, i, name)
				}
				data[i] ^= 1 << bit
			}
		}
		*text = base64.StdEncoding.EncodeToString(data)
	}
}

func TestAReceiptFromAnotherChainIsRefused(t *testing.T) {
	t.Parallel()
	sibling, impostor := notary{"test", genuine.key}, notary{genuine.chainID, ed25519.PrivKey(abcitest.Key("impostor"))}
	c := genuine.verifier(t)
	check(t, c.Verify(impostor.receipts(t, genuine.sign(t, nil, impostor))[0]))
	for name, tc := range map[string]struct {
		from  notary
		links []*pb.SignedHeader
		want  string
	}{
		"the same validators, another id":    {sibling, nil, `from chain "test"`},
		"the same id, other validators":      {impostor, nil, "not trusted"},
		"validators who name themselves":     {impostor, []*pb.SignedHeader{impostor.sign(t, nil, impostor)}, "not trusted"},
		"validators who name ours":           {impostor, []*pb.SignedHeader{impostor.sign(t, nil, genuine)}, "not trusted"},
		"a link of ours that names no other": {impostor, []*pb.SignedHeader{genuine.sign(t, nil, genuine)}, "not trusted"},
		"a handover on another chain":        {impostor, []*pb.SignedHeader{sibling.sign(t, nil, impostor)}, `from chain "test"`},
	} {
		r := tc.from.receipts(t, tc.links...)[0]
		if tc.links == nil {
			check(t, tc.from.verifier(t).Verify(r))
		}
		for _, label := range []string{tc.from.chainID, genuine.chainID} {
			r.ChainID = label
			if err := c.Verify(r); err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("%s, labelled %q: got %v, want %q", name, label, err, tc.want)
			}
		}
	}
}
