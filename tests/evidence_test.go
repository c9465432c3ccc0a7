package tests

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// The offender signs twice, and the pruner keeps ten blocks.
const offender, pruner = 0, 3

// signTwice gives a node evidence of two prevotes at an old height.
func (c *cluster) signTwice(height int64) {
	c.t.Helper()
	s, block := c.Settings[offender], c.block(offender, height)
	key := privval.LoadFilePVEmptyState(s.PrivValidatorKeyFile(), "").Key
	members, err := c.nodes[offender].Validators(c.t.Context(), height)
	check(c.t, err)
	set := cmttypes.NewValidatorSet(members)
	index, _ := set.GetByAddress(key.Address)
	vote := func(fill byte) *cmttypes.Vote {
		hash := bytes.Repeat([]byte{fill}, 32)
		v := &cmttypes.Vote{
			Type: cmtproto.PrevoteType, Height: height, Timestamp: block.Time, ValidatorAddress: key.Address, ValidatorIndex: index,
			BlockID: cmttypes.BlockID{Hash: hash, PartSetHeader: cmttypes.PartSetHeader{Total: 1, Hash: hash}},
		}
		v.Signature, err = key.PrivKey.Sign(cmttypes.VoteSignBytes(c.Client.ChainID, v.ToProto()))
		check(c.t, err)
		return v
	}
	evidence, err := cmttypes.NewDuplicateVoteEvidence(vote(1), vote(2), block.Time, set)
	check(c.t, err)
	encoded, err := cmtjson.Marshal(evidence)
	check(c.t, err)
	call := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"broadcast_evidence","params":{"evidence":%s}}`, encoded)
	if r := readReply(web.Post(c.Client.Nodes[1], "application/json", strings.NewReader(call))); r.Error != "" {
		c.t.Fatal(r.Error)
	}
}

// accuses waits until the metrics and the page at an address name the offender.
func (c *cluster) accuses(status string, height int64) {
	c.t.Helper()
	address := c.Genesis.Doc.Validators[offender].Address
	series := fmt.Sprintf("fairbind_validator_offence_height{name=\"node0\",validator=\"%s\"} %d\n", address, height)
	eventually(c.t, status+" has "+series, func() bool { return strings.Contains(visitURL("http://"+status+"/metrics").body, series) })
	page := visitURL("http://" + status + "/").body
	mentions(c.t, page, fmt.Sprintf("%s, signed conflicting votes at block %d.", address, height))
	if strings.Count(page, "signed conflicting votes") != 1 {
		c.t.Error("the page accuses another validator too")
	}
}

func oldEvidenceStopsNoNode(t *testing.T) {
	c := newCouncil(t, "FAIRBIND_APP_SNAPSHOT_INTERVAL=1s", "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=60ms", "FAIRBIND_CONSENSUS_TIMEOUT_PROPOSE=2s")
	c.env[pruner] = append(c.env[pruner], "FAIRBIND_APP_SNAPSHOT_INTERVAL=0s", "FAIRBIND_APP_RETAIN_BLOCKS=10", "FAIRBIND_LOG_LEVEL=app:info,prune:info,*:error")
	c.start(everyNode...)
	c.reach(30, everyNode...)

	fifth, url := organisation{home: c.userHome(), status: freeGuideAddress(t)}, "http://"+freeGuideAddress(t)
	expect(t, 0, fifth.home, "init", "--name", "fifth", "--p2p-address", freeGuideAddress(t), "--rpc-url", url, "--status-laddr", fifth.status)
	// The pruner would soon lose the header that the newcomer trusts.
	unpruned := c.Client
	unpruned.Nodes = c.Client.Nodes[:pruner]
	check(t, os.WriteFile(filepath.Join(fifth.home, "client.toml"), unpruned.Encode(), 0o644))
	expect(t, 0, fifth.home, "validator", "sync")
	startFifth := func() *process {
		return fifth.start(t, "--set", "consensus.create_empty_blocks_interval=60ms", "--set", "statesync.discovery_time=5s")
	}
	synced := startFifth()
	newcomer, err := rpc.NewNode(url, web)
	check(t, err)
	follows := func(height int64) {
		t.Helper()
		eventually(t, fmt.Sprint("the fifth node reaches height ", height), func() bool {
			if synced.exited() {
				t.Fatal("the fifth node has exited")
			}
			s, err := newcomer.Status(t.Context())
			return err == nil && !s.CatchingUp && s.Earliest > 4 && s.Latest >= height
		})
	}
	follows(c.height(0))
	card := filepath.Join(fifth.home, "fifth.validator.json")
	added, _ := c.change("add", card, "--power", "1")
	c.reach(70, pruner)
	c.reach(100, pruner)
	c.procs[pruner].awaitPrinted(t, "removed what pruning left")
	follows(added.Height + 2)

	// The fifth meets the evidence in consensus, and the pruner in block sync.
	c.stop(pruner)
	height := c.height(0)
	c.signTwice(3)
	eventually(t, "a block has the evidence", func() bool {
		height++
		return len(c.block(0, height).Evidence.Evidence) > 0
	})
	follows(height + 3)
	c.start(pruner)
	c.reach(height+3, pruner)
	c.accuses(c.Settings[pruner].App.StatusAddress, 3)
	if log := synced.printed(); strings.Contains(log, "Invalid evidence") {
		t.Error("the fifth node dropped a peer that gossiped the evidence")
	}
	check(t, synced.stop())
	synced = startFifth()
	follows(c.height(0))
	c.accuses(fifth.status, 3)

	// Now too few can verify such evidence for a block to carry it. The chain goes
	// on, and the admins learn of it from those that can.
	changed, _ := c.change("power", card, "10")
	follows(changed.Height + 2)
	c.signTwice(4)
	c.accuses(c.Settings[1].App.StatusAddress, 4)
	synced.awaitPrinted(t, "cannot verify its evidence")
	follows(c.height(0) + 5)
	check(t, synced.stop())
}
