package catchup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/validator/engine"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Plan is where state sync starts from.
type Plan struct {
	ChainID     string   `json:"chain_id"`
	TrustHeight int64    `json:"trust_height"`
	TrustHash   string   `json:"trust_hash"`
	RPCServers  []string `json:"rpc_servers"`
	Peers       []string `json:"peers"`
}

// Sync sets a node up to start from a snapshot. It believes only what the
// client's trusted validators vouch for. Without peers it keeps the node's own,
// or failing that asks the client's nodes for theirs.
func Sync(ctx context.Context, s *config.Settings, chain client.Config, peers []string) (plan Plan, err error) {
	for _, peer := range peers {
		if _, err := p2p.NewNetAddressString(peer); err != nil {
			return plan, fmt.Errorf("peer %.200q is not a reachable ID@HOST:PORT: %w; %w", peer, err, ErrUnfit)
		}
	}
	if len(peers) == 0 {
		peers = strings.FieldsFunc(s.P2P.PersistentPeers, func(r rune) bool { return r == ',' || r == ' ' })
	}
	err = engine.WhileStopped(s, func(height int64) (err error) {
		if height > 0 {
			return fmt.Errorf("the node has the chain up to height %d; to start afresh, remove all but priv_validator_state.json from %s; %w", height, s.DBDir(), ErrUnfit)
		}
		plan, err = prepare(ctx, s, chain, peers)
		return err
	})
	return plan, err
}

func prepare(ctx context.Context, s *config.Settings, chain client.Config, peers []string) (Plan, error) {
	web := rpc.NewHTTPClient()
	web.Timeout = nodePatience
	defer web.CloseIdleConnections()
	found, err := takeSurvey(ctx, chain, web)
	if err != nil {
		return Plan{}, err
	}
	top := found.tips[0]
	if err := ledger.Supported(uint32(top.Version.App)); err != nil {
		return Plan{}, err
	}
	if age := time.Since(top.Time); age >= s.StateSync.TrustPeriod {
		return Plan{}, fmt.Errorf("the newest header is %s old, more than statesync.trust_period: the chain has stopped, or this clock is wrong", age.Round(time.Second))
	}
	plan := Plan{ChainID: chain.ChainID, TrustHeight: top.Height, TrustHash: top.Hash().String(), Peers: peers}
	for _, t := range found.tips {
		plan.RPCServers = append(plan.RPCServers, t.node.Address())
		if len(peers) > 0 {
			continue
		}
		if peer, err := t.node.Peer(ctx); err == nil {
			plan.Peers = append(plan.Peers, peer)
		}
	}
	if len(plan.Peers) == 0 {
		return plan, errors.New("no node gives its p2p address: name peers")
	}
	// CometBFT insists on a second server, to check the first.
	if len(plan.RPCServers) == 1 {
		plan.RPCServers = slices.Repeat(plan.RPCServers, 2)
	}
	settings, err := plan.settings(config.SettingsFile(s.RootDir))
	if err != nil {
		return plan, err
	}
	// From here on the plan is for printing.
	for i, url := range plan.RPCServers {
		plan.RPCServers[i] = address.Shown(url)
	}
	if err := ensureGenesis(ctx, s.GenesisFile(), found.tips); err != nil {
		return plan, err
	}
	info, err := os.Stat(config.SettingsFile(s.RootDir))
	if err != nil {
		return plan, err
	}
	return plan, userfile.Replace(config.SettingsFile(s.RootDir), settings, info.Mode().Perm())
}

// ensureGenesis checks the node's genesis, or fetches one. With a wrong one the
// node would reject every snapshot, and look for others for ever.
func ensureGenesis(ctx context.Context, path string, tips []tip) error {
	own, err := config.LoadGenesis(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	faults := []error{errors.New("no node proves the chain's genesis")}
	for _, t := range tips {
		want, err := t.paramsHash(ctx)
		switch {
		case err != nil:
		case own == nil:
			if err = t.copyGenesis(ctx, path, want); err == nil {
				return nil
			}
		case bytes.Equal(ledger.ParamsHash(own), want):
			return nil
		default:
			return fmt.Errorf("%s is not the genesis of chain %q: remove it to have the right one fetched; %w", path, t.ChainID, ErrUnfit)
		}
		faults = append(faults, fmt.Errorf("%s: %w", t.node.URL, err))
	}
	return errors.Join(faults...)
}

// paramsHash returns the part of the tip's app hash that stands for genesis.
func (t tip) paramsHash(ctx context.Context) ([]byte, error) {
	answer, err := t.node.Query(ctx, rpc.Query{Path: rpc.PathHead, Height: max(t.Height-1, 1)})
	if err != nil {
		return nil, err
	}
	head := new(pb.Head)
	if wire.Decode(answer.Value, head) != nil || !bytes.Equal(proof.AppHash(head), t.AppHash) {
		return nil, errors.New("its state does not match its header")
	}
	return head.ParamsHash, nil
}

func (t tip) copyGenesis(ctx context.Context, path string, paramsHash []byte) error {
	data, err := t.node.Genesis(ctx)
	if err != nil {
		return err
	}
	genesis, err := config.ParseGenesis(data)
	if err != nil {
		return err
	}
	if !bytes.Equal(ledger.ParamsHash(genesis), paramsHash) || !bytes.Equal(genesis.Doc.ConsensusParams.Hash(), t.ConsensusHash) ||
		genesis.Doc.GenesisTime.After(t.Time) {
		return errors.New("its genesis does not match its header")
	}
	if data, err = genesis.Encode(); err != nil {
		return err
	}
	return userfile.Replace(path, data, 0o644)
}
