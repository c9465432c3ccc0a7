package tests

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// The parts that a stage's nodes play.
const (
	honestNode, skewedNode, abstainingNode, lyingNode = 0, 1, 2, 3

	stageSkew  = 40 * time.Second
	stageUnits = 64
)

var stageAgents = []string{"alice-the-planner", "bob-the-bystander", "carol-the-courier"}

// A stage is a testnet in this process whose validators misbehave, each in its
// own way.
type stage struct {
	*testnet.Network
	t      *testing.T
	agents *client.Client
	policy *issuer.Policy
	first  *rpc.Node
	units  int
	// closed keeps every node from publishing, so that rivals share a block.
	closed, abstain, broken atomic.Bool
}

type actor struct {
	node.App
	stage *stage
	part  int
}

func (a actor) ExtendVote(ctx context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	res, err := a.App.ExtendVote(ctx, req)
	if err == nil && a.part == abstainingNode && a.stage.abstain.Load() {
		res.VoteExtension = fairmempool.Report{Arrivals: make([]int64, len(stageAgents)+1)}.Encode() // so many never wait
	}
	return res, err
}

// Err can report a fault without Failed, which would stop the node at once.
func (a actor) Err() error {
	if a.stage.broken.Load() {
		return errors.New("the disk is full")
	}
	return a.App.Err()
}

func (s *stage) cast(part int) node.Builder {
	cheats := testnet.Cheats{Lie: part == lyingNode, Censor: func([]byte) bool { return s.closed.Load() }}
	return cheats.Wrap(func(opts abci.Options) (node.App, error) {
		if part == skewedNode {
			opts.Now = func() time.Time { return time.Now().Add(stageSkew) }
		}
		if part == abstainingNode {
			opts.Courier = nil // a late report would stand in for its vote
		}
		app, err := node.Fair(opts)
		return actor{app, s, part}, err
	})
}

// newStage gives its first nodes the given names.
func newStage(t *testing.T, chainID string, names ...string) *stage {
	t.Helper()
	s, home := &stage{t: t}, t.TempDir()
	for i, name := range names {
		settings := config.DefaultSettings(testnet.NodeHome(home, i))
		settings.Moniker = name
		text, err := settings.Encode()
		check(t, err)
		path := config.SettingsFile(settings.RootDir)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, text, 0o600))
	}
	// Waiting for the last vote costs less than racing again for its report.
	patient := func(_ int, settings *config.Settings) { settings.Consensus.TimeoutCommit = time.Second }
	var err error
	s.Network, err = testnet.Start(t.Context(), testnet.Options{Home: home, ChainID: chainID, Build: s.cast, Settings: patient})
	check(t, err)
	t.Cleanup(func() { check(t, s.Stop()) })
	s.Client.Timeout = patience
	s.agents, err = client.New(s.Client)
	check(t, err)
	t.Cleanup(s.agents.Close)
	s.first, err = rpc.NewNode(s.Client.Nodes[0], web)
	check(t, err)

	text := []byte("policy: launch-control\nagents:\n")
	for i, name := range stageAgents {
		text = fmt.Appendf(text, "  %s: \"%x\"\n", name, marketKey(i).Public())
	}
	text = append(text, "resources:\n"...)
	for i := range stageUnits {
		text = fmt.Appendf(text, "  %s-%d: {allow: [{agents: [%s, %s, %s], action: %s}]}\n", unit, i, stageAgents[0], stageAgents[1], stageAgents[2], action)
	}
	file, err := policyfile.Parse("stage.yaml", text)
	check(t, err)
	var result client.Result
	s.policy, result, err = issuer.Owner{Home: t.TempDir(), Client: s.agents}.Publish(t.Context(), file, marketKey(marketAgents))
	check(t, err)
	s.awaitHeight(result.Height)
	return s
}

func (s *stage) awaitHeight(height int64) {
	s.t.Helper()
	for i := range everyNode {
		eventually(s.t, fmt.Sprintf("node %d has block %d", i, height), func() bool { return healthAt(s.Page(i)).Height >= height })
	}
}

// race has each agent in turn reach every node with a reserve of a new unit.
// It returns the commands once all have a verdict.
func (s *stage) race() (commands []*authz.Command) {
	s.t.Helper()
	resource := fmt.Sprint(unit, "-", s.units)
	s.units++
	s.closed.Store(true)
	for i, name := range stageAgents {
		grant, err := s.policy.Grant(s.policy.File.Agents[name], resource, "")
		check(s.t, err)
		command, err := s.agents.Sign(s.t.Context(), client.Reserve, client.Request{Key: marketKey(i), Grant: grant})
		check(s.t, err)
		commands = append(commands, command)
		if answer, err := s.first.Broadcast(s.t.Context(), command.Tx); err != nil || answer.Code != 0 {
			s.t.Fatalf("%X is not admitted: %v %s", command.ID, err, answer.Log)
		}
		for _, url := range s.Client.Nodes {
			eventually(s.t, url+" holds the command", func() bool {
				return resultOf[struct{ Response struct{ Value []byte } }](s.t, get(url, fmt.Sprintf("abci_query?path=%%22%s%%22&data=0x%x", rpc.PathPending, command.ID))).Response.Value != nil
			})
		}
	}
	// Let the votes name them all, or the first could execute without the others.
	s.awaitHeight(healthAt(s.Page(honestNode)).Height + 3)
	s.closed.Store(false)
	for _, command := range commands {
		var result client.Result
		eventually(s.t, fmt.Sprintf("%X has a verdict", command.ID), func() bool {
			result = s.agents.Lookup(s.t.Context(), client.ID(command.ID))
			return result.Proven
		})
		s.awaitHeight(result.Height)
	}
	return commands
}

// A visit is a status listener's answer. Its code is 0 if there was none.
type visit struct {
	code   int
	header http.Header
	body   string
}

func visitURL(url string) visit {
	res, err := web.Get(url)
	if err != nil {
		return visit{body: err.Error()}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return visit{body: err.Error()}
	}
	return visit{res.StatusCode, res.Header, string(body)}
}
