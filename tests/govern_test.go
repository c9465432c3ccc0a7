package tests

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/govern"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// TestValidators runs all scenarios at once, as TestFaults does.
func TestValidators(t *testing.T) {
	t.Parallel()
	scenarios := map[string]func(*testing.T){
		"change": theSetChanges, "join": aValidatorJoinsABusyChain, "restore": aRestoredValidatorSignsNothingTwice,
	}
	// The guide runs only the built command, in which the race detector sees nothing.
	if !testing.Short() {
		scenarios["guide"] = func(t *testing.T) { runGuide(t, "validators.md") }
	}
	var wg sync.WaitGroup
	for name, scenario := range scenarios {
		wg.Go(func() { t.Run(name, scenario) })
	}
	wg.Wait()
}

// A council is a cluster with three admins, of whom two must sign.
type council struct {
	*cluster
	// home has the keys admin0 to admin2.
	home string
	keys []ed25519.PrivateKey
}

// newCouncil starts no node. A block executes little, so commands wait.
func newCouncil(t *testing.T, env ...string) *council {
	t.Helper()
	c := &council{cluster: newCluster(t, env...)}
	c.home = c.userHome()
	params := c.Genesis.Params
	params.Admins, params.AdminThreshold, params.MaxExecute = nil, 2, config.UpdatePlaces
	for i := range 3 {
		key, err := keyring.New(c.home, fmt.Sprint("admin", i))
		check(t, err)
		c.keys, params.Admins = append(c.keys, key), append(params.Admins, fmt.Sprintf("%x", key.Public()))
	}
	c.refound(params)
	return c
}

// refound replaces the genesis of nodes that have not started.
func (c *cluster) refound(params config.Params) {
	doc := c.Genesis.Doc
	genesis, err := config.NewGenesis(doc.ChainID, doc.GenesisTime, doc.Validators, params)
	check(c.t, err)
	data, err := genesis.Encode()
	check(c.t, err)
	for _, s := range c.Settings {
		check(c.t, os.WriteFile(s.GenesisFile(), data, 0o644))
	}
	c.Genesis = genesis
}

// userHome returns a home that trusts only the validators of genesis.
func (c *cluster) userHome() string { return (&network{config: c.Client}).newHome(c.t) }

func (c *cluster) key(i int) []byte { return c.Genesis.Doc.Validators[i].PubKey.Bytes() }

func (c *cluster) stop(nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		check(c.t, c.procs[i].stop())
		c.procs[i] = nil
	}
}

// change makes a change with one command.
func (c *council) change(args ...string) (client.Result, output) {
	c.t.Helper()
	out := expect(c.t, 0, c.home, slices.Concat([]string{"validator"}, args, []string{"--key", "admin0", "--key", "admin2", "--json"})...)
	return decode[client.Result](c.t, out.stdout), out
}

// signed goes round the checks of the command line.
func (c *council) signed(body *pb.Command, admins ...int) *authz.Command {
	c.t.Helper()
	tx := &pb.Tx{Command: wire.Encode(body)}
	for _, i := range admins {
		signature := ed25519.Sign(c.keys[i], authz.SignBytes(c.Client.ChainID, body))
		tx.Signatures = append(tx.Signatures, &pb.Signature{PublicKey: c.keys[i][ed25519.SeedSize:], Signature: signature})
	}
	slices.SortFunc(tx.Signatures, func(a, b *pb.Signature) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	command, err := authz.Parse(wire.Encode(tx))
	check(c.t, err)
	return command
}

func changeBody(sequence uint64, validators ...*pb.Validator) *pb.Command {
	slices.SortFunc(validators, func(a, b *pb.Validator) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	return &pb.Command{Nonce: []byte(rand.Text()[:authz.NonceSize]), Kind: &pb.Command_Govern{Govern: &pb.Govern{Sequence: sequence, Validators: validators}}}
}

// powersAt returns the powers that CometBFT gives the four nodes at a height.
func (c *cluster) powersAt(height int64) (powers [4]int64) {
	c.t.Helper()
	c.reach(height, 0)
	set, err := c.nodes[0].Validators(c.t.Context(), height)
	check(c.t, err)
	for _, v := range set {
		powers[slices.IndexFunc(everyNode, func(i int) bool { return c.is(i, v.Address) })] = v.VotingPower
	}
	return powers
}

func mentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in\n%s", part, text)
		}
	}
}

func theSetChanges(t *testing.T) {
	const cheat = 3
	c := newCouncil(t, "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=150ms")
	c.spawn(cheat, c.faulty(cheat, "-cheat", fmt.Sprintf("%x", marketKey(early).Public())))
	c.start(allBut(cheat)...)
	m := openMarket(c.cluster)
	firsts, _ := m.rivals(1)
	m.admit(firsts, everyNode...)
	old := m.decided(firsts, authz.Reserved)[0]

	c.refusesReplays(m, c.passesAFileRound())
	c.refusesBadSets(m)
	recent := c.racesAcrossAChange(m)

	// Three equals need each other for every block, so none can fall behind what the others keep.
	last, out := c.change("power", fmt.Sprintf("%x", c.key(1)), "10")
	mentions(t, out.stderr, "warning:", "a third or more of the power")
	c.reach(last.Height+2, 0, 1, 3)
	c.stop(everyNode...)
	for i := range everyNode {
		c.env[i] = append(c.env[i], "FAIRBIND_APP_RETAIN_BLOCKS=10", "FAIRBIND_APP_SNAPSHOT_INTERVAL=0s", "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=20ms")
	}
	c.start(0, 1, 3)
	for _, i := range []int{0, 1, 3} {
		c.await(i, "prunes every change", func(s rpc.Status) bool { return s.Earliest > last.Height+2 })
		if _, err := c.nodes[i].Block(t.Context(), recent.Height); err == nil {
			t.Fatalf("node %d still serves block %d", i, recent.Height)
		}
	}
	mentions(t, expect(t, 1, c.home, "audit").stderr, "no node can serve the whole chain", "keeps blocks only from height")
	mentions(t, expect(t, 1, c.home, "explain", recent.Tx.String()).stderr, fmt.Sprint("block ", recent.Height), "pruned", "retain_blocks")
	var receipts []string
	for i, r := range []client.Result{old, recent} {
		then, now := filepath.Join(c.home, fmt.Sprint("then", i)), filepath.Join(c.home, fmt.Sprint("now", i))
		check(t, os.WriteFile(then, r.Receipt.Encode(), 0o644))
		expect(t, 0, c.home, "status", r.Tx.String(), "--receipt", now)
		receipts = append(receipts, then, now)
	}
	c.stop(0, 1, 3)
	for _, path := range receipts {
		mentions(t, expect(t, 0, c.userHome(), "verify", path).stdout, "valid", "reserved")
	}
}

// passesAFileRound makes change 1 with admins who each hold one key.
func (c *council) passesAFileRound() *pb.Command {
	t := c.t
	file, clerk := filepath.Join(t.TempDir(), "change.json"), c.userHome()
	sign := func(i int, flags ...string) output {
		home, name := c.userHome(), fmt.Sprint("admin", i)
		check(t, os.Mkdir(filepath.Join(home, "keys"), 0o700))
		check(t, os.WriteFile(filepath.Join(home, "keys", name+".key"), readFile(t, c.home, "keys", name+".key"), 0o600))
		return expect(t, 0, home, append([]string{"validator", "sign", file, "--key", name}, flags...)...)
	}
	draft := []string{"validator", "power", c.Genesis.Doc.Validators[1].Address.String(), "14", "--out", file}
	expect(t, 0, clerk, draft...)
	mentions(t, sign(0).stderr, fmt.Sprintf("change the power of validator %x from 10 to 14", c.key(1)))
	mentions(t, expect(t, 2, clerk, draft...).stderr, "it may hold signatures")
	expect(t, 0, clerk, "key", "new", "stranger")
	mentions(t, expect(t, 3, clerk, "validator", "sign", file, "--key", "stranger").stderr, "is not an admin key")
	mentions(t, expect(t, 3, clerk, "validator", "submit", file).stderr, "1 of the 2 admin signatures")
	mentions(t, sign(1, "--offline").stderr, fmt.Sprintf("make %x a validator with power 14", c.key(1)))

	change, err := govern.Read(file)
	check(t, err)
	now, err := c.clientOf(everyNode...).Governance(t.Context())
	check(t, err)
	tx, err := change.Tx(&govern.State{Governance: now, Charter: &pb.Charter{Protocol: authz.NewestProtocol}})
	check(t, err)
	command, err := authz.Parse(tx)
	check(t, err)

	made := decode[client.Result](t, expect(t, 0, clerk, "validator", "submit", file, "--json").stdout)
	if before, after := c.powersAt(made.Height+1), c.powersAt(made.Height+2); before[1] != 10 || after != [4]int64{10, 14, 10, 10} {
		t.Fatalf("the powers go from %v to %v", before, after)
	}
	mentions(t, expect(t, 3, clerk, "validator", "submit", file).stderr, "change 1 has already been made")
	return command.Body
}

// refusesReplays undoes change 1, and then tries it with every choice of signatures.
func (c *council) refusesReplays(m *market, first *pb.Command) {
	t := c.t
	undo := changeBody(2, &pb.Validator{PublicKey: c.key(1), Power: 10})
	twins := []*authz.Command{c.signed(undo, 0, 1), c.signed(undo, 1, 2)}
	c.delayed(func() { m.admit(twins, everyNode...) })
	height := m.decided(twins[:1], authz.Governed)[0].Height
	m.decided(twins[1:], authz.Conflict)
	for i, admins := range [][]int{{0, 1}, {0, 2}, {1, 2}, {0, 1, 2}} {
		r, err := m.agents.Submit(t.Context(), c.signed(first, admins...).Tx)
		// The very bytes that made the change get their old verdict.
		if want := []authz.Outcome{authz.Governed, authz.Conflict}[min(i, 1)]; err != nil || !r.Proven || r.Outcome != want || r.Height >= height {
			t.Fatalf("a replay by admins %v: %+v, %v", admins, r, err)
		}
	}
	if powers := c.powersAt(max(c.height(0), height) + 2); powers != [4]int64{10, 10, 10, 10} {
		t.Fatalf("after the replays the powers are %v", powers)
	}
	// The set of genesis is back, so a receipt needs no link to the set that signed this block.
	mentions(t, expect(t, 0, c.home, "explain", client.ID(twins[0].ID).String()).stdout, "governed")
}

func (c *council) refusesBadSets(m *market) {
	t := c.t
	var nobody, crowd []*pb.Validator
	for i := range everyNode {
		nobody = append(nobody, &pb.Validator{PublicKey: c.key(i)})
	}
	for i := range c.Genesis.Params.MaxValidators - len(everyNode) + 1 {
		crowd = append(crowd, &pb.Validator{PublicKey: marketKey(i)[ed25519.SeedSize:], Power: 1})
	}
	for reason, validators := range map[string][]*pb.Validator{"would be empty": nobody, "more than the chain's limit": crowd} {
		r, err := m.agents.Submit(t.Context(), c.signed(changeBody(3, validators...), 0, 1).Tx)
		if err != nil || !r.Proven || r.Outcome != authz.InvalidChange || !strings.Contains(r.Reason, reason) {
			t.Fatalf("want %q, got %+v, %v", reason, r, err)
		}
	}
	if answer, err := c.nodes[0].Broadcast(t.Context(), c.signed(changeBody(3, nobody[0]), 0).Tx); err != nil || answer.Code != authz.Unauthorized.Code() {
		t.Fatalf("one admin alone: %+v, %v", answer, err)
	}
}

// racesAcrossAChange has the old set receive races, and a change with them. It
// returns a win that the new set ordered.
func (c *council) racesAcrossAChange(m *market) client.Result {
	t := c.t
	change := c.signed(changeBody(3, &pb.Validator{PublicKey: c.key(1), Power: 15}, &pb.Validator{PublicKey: c.key(2)}), 0, 2)
	firsts, seconds := m.rivals(5 * config.UpdatePlaces / 2)
	c.delayed(func() {
		m.admit([]*authz.Command{change}, everyNode...)
		for i := range firsts {
			m.admit([]*authz.Command{firsts[i], seconds[i]}, everyNode...)
		}
	})
	changed := m.decided([]*authz.Command{change}, authz.Governed)[0].Height
	wins := m.decided(firsts, authz.Reserved)
	m.decided(seconds, authz.Conflict)
	// The new set first signs two blocks on, and its reports order the block after.
	byNew := slices.IndexFunc(wins, func(r client.Result) bool { return r.Height > changed+2 })
	if byNew < 0 || c.powersAt(changed+2) != [4]int64{10, 15, 0, 10} {
		t.Fatalf("the set changed at height %d, and the last race was won at %d", changed, wins[len(wins)-1].Height)
	}
	t.Logf("the first arrival won all %d races; the new set ordered those from number %d", len(wins), byNew+1)
	mentions(t, expect(t, 0, c.home, "audit").stdout, "follow the rules")
	expect(t, 0, c.home, "explain", wins[byNew].Tx.String())
	return wins[byNew]
}
