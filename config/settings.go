package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/tomlfile"
)

// Admission keeps one agent or one policy from taking a validator's whole
// share. It is local to a node. Zero values select the defaults.
type Admission struct {
	// AgentLimit is how many undecided commands one agent may have. The
	// default is a quarter of the resource share.
	AgentLimit int `mapstructure:"agent_limit"`
	// PolicyLimit is the same for all agents of one policy. The default is
	// three quarters of the share.
	PolicyLimit int `mapstructure:"policy_limit"`
}

// Limits returns the limits in force on a chain.
func (a Admission) Limits(p Params) (perAgent, perPolicy int) {
	perAgent, perPolicy = a.AgentLimit, a.PolicyLimit
	if perAgent == 0 {
		perAgent = p.ResourceShare / 4
	}
	if perPolicy == 0 {
		perPolicy = p.Share * 3 / 4
	}
	return perAgent, perPolicy
}

// History says how much of the past a node keeps and serves. Facts are never
// dropped.
type History struct {
	// SnapshotInterval is the block time between snapshots for state sync. Zero
	// offers none.
	SnapshotInterval time.Duration `mapstructure:"snapshot_interval"`
	// RetainBlocks is how many of the latest blocks are kept. Zero keeps all.
	RetainBlocks int64 `mapstructure:"retain_blocks"`
}

// minRetainBlocks keeps the headers that proofs in flight refer to.
const minRetainBlocks = 10

// App is the [app] section of a node's settings.
type App struct {
	Admission `mapstructure:",squash"`
	History   `mapstructure:",squash"`
	// ValidatorKey is the public key, in hex, that the remote signer must hold.
	// With it, the node needs no validator key file.
	ValidatorKey string `mapstructure:"validator_key"`
	// FixedTimeouts keeps CometBFT's timeouts as they are set. Otherwise those are
	// upper limits, and the node fits them to the delays that it sees.
	FixedTimeouts bool `mapstructure:"fixed_timeouts"`
	// StatusAddress is the host and port of the metrics, the health check and
	// the web page. Empty serves none of them.
	StatusAddress string `mapstructure:"status_laddr"`
}

// Settings are one node's: CometBFT's own, and Fairbind's under [app].
type Settings struct {
	cmtconfig.Config `mapstructure:",squash"`

	App App `mapstructure:"app"`
}

// SettingsFile returns where a node's home keeps its settings.
func SettingsFile(home string) string { return filepath.Join(home, "config", "config.toml") }

// DefaultSettings listen on loopback only, and are tuned for low latency.
func DefaultSettings(home string) *Settings {
	s := &Settings{Config: *cmtconfig.DefaultConfig()}
	s.SetRoot(home)
	s.Moniker, s.LogLevel = "fairbind", "app:info,*:error"

	s.App.SnapshotInterval = time.Minute
	s.App.StatusAddress = "127.0.0.1:26660"
	s.Instrumentation.PrometheusListenAddr = "127.0.0.1:26661"
	s.P2P.ListenAddress = "tcp://127.0.0.1:26656"
	s.P2P.PexReactor, s.P2P.AddrBookStrict, s.P2P.AllowDuplicateIP = false, false, true
	s.P2P.FlushThrottleTimeout = 2 * time.Millisecond
	s.P2P.MaxPacketMsgPayloadSize = 16 << 10
	s.P2P.SendRate, s.P2P.RecvRate = 256<<20, 256<<20
	s.P2P.PersistentPeersMaxDialPeriod = 5 * time.Second

	// CometBFT's mempool only gossips and wakes the chain. It must never be the
	// one to run out of room: it can drop a command after CheckTx admitted it.
	s.Mempool.Recheck = false
	s.Mempool.MaxTxBytes = 16 * authz.MaxCommand
	s.Mempool.Size, s.Mempool.CacheSize = 1<<18, 1<<16

	c := s.Consensus
	c.TimeoutPrevote, c.TimeoutPrecommit = 250*time.Millisecond, 250*time.Millisecond
	c.TimeoutCommit, c.SkipTimeoutCommit = 50*time.Millisecond, true
	c.PeerGossipSleepDuration = 3 * time.Millisecond
	// The heartbeat moves commands that wait in no mempool, and lapses holds.
	c.CreateEmptyBlocks, c.CreateEmptyBlocksInterval = false, 5*time.Second
	return s
}

// LoadSettings reads a node's settings: the defaults, then its file, then
// FAIRBIND_ variables, then flags, which maps keys such as "rpc.laddr" to values.
func LoadSettings(home string, flags map[string]string) (*Settings, error) {
	s := DefaultSettings(home)
	if err := tomlfile.Load(SettingsFile(home), flags, s); err != nil {
		if len(flags) > 0 && tomlfile.Load(SettingsFile(home), nil, DefaultSettings(home)) == nil {
			_, cause, _ := strings.Cut(strings.TrimPrefix(err.Error(), SettingsFile(home)), ": ")
			err = fmt.Errorf("the command line: %s", cause)
		}
		return nil, err
	}
	s.SetRoot(home)
	return s, nil
}

// Validate refuses settings that would break a guarantee on the given chain.
func (s *Settings) Validate(g *Genesis) error {
	if err := s.ValidateAlone(); err != nil {
		return err
	}
	p := g.Params
	undecided := (p.MaxValidators + 1) * p.Share
	switch {
	case s.Mempool.Type != cmtconfig.MempoolTypeFlood:
		return fmt.Errorf("mempool.type is %q, and must be \"flood\": no other type retries gossip and wakes an idle chain", s.Mempool.Type)
	case s.Mempool.Size < undecided || s.Mempool.MaxTxsBytes < int64(undecided)*authz.MaxAgentCommand:
		return fmt.Errorf("mempool.size and mempool.max_txs_bytes must hold %d commands of %d bytes, or admitted commands could be dropped", undecided, authz.MaxAgentCommand)
	case s.Mempool.MaxTxBytes < authz.MaxCommand:
		return fmt.Errorf("mempool.max_tx_bytes must be at least %d, the size of the largest command", authz.MaxCommand)
	case s.RPC.GRPCListenAddress != "":
		return errors.New("rpc.grpc_laddr must be empty: CometBFT's deprecated gRPC broadcast is not served")
	case s.Mempool.KeepInvalidTxsInCache:
		return errors.New("mempool.keep-invalid-txs-in-cache must be false, or a command refused as busy could not be sent again")
	case !s.Consensus.CreateEmptyBlocks && s.Consensus.CreateEmptyBlocksInterval == 0:
		return errors.New("consensus.create_empty_blocks_interval must not be 0 while create_empty_blocks is false, or waiting commands could stall")
	case s.App.AgentLimit < 0 || s.App.AgentLimit > p.Share:
		return fmt.Errorf("app.agent_limit must be between 0 and the chain's share, %d", p.Share)
	case s.App.RetainBlocks != 0 && s.App.RetainBlocks < minRetainBlocks:
		return fmt.Errorf("app.retain_blocks must be 0, to keep all, or at least %d", minRetainBlocks)
	case s.App.SnapshotInterval != 0 && s.App.SnapshotInterval < time.Second:
		return errors.New("app.snapshot_interval must be 0, for no snapshots, or at least 1s")
	case s.App.PolicyLimit < 0 || s.App.PolicyLimit > p.Share:
		return fmt.Errorf("app.policy_limit must be between 0 and the chain's share, %d", p.Share)
	}
	return nil
}
