package config

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"
)

func homeWith(t *testing.T, content string) string {
	home := t.TempDir()
	must(t, os.MkdirAll(filepath.Dir(SettingsFile(home)), 0o700))
	must(t, os.WriteFile(SettingsFile(home), []byte(content), 0o600))
	return home
}

func TestFileThenEnvironmentThenFlags(t *testing.T) {
	home := homeWith(t, "moniker = 'file'\n[app]\nagent_limit = 1\npolicy_limit = 1\n")
	t.Setenv("FAIRBIND_APP_AGENT_LIMIT", "2")
	t.Setenv("FAIRBIND_APP_POLICY_LIMIT", "2")
	t.Setenv("FAIRBIND_CONSENSUS_TIMEOUT_COMMIT", "2s")
	t.Setenv("FAIRBIND_MEMPOOL_KEEP_INVALID_TXS_IN_CACHE", "true")
	got, err := LoadSettings(home, map[string]string{"app.policy_limit": "3"})
	must(t, err)
	want := DefaultSettings(home)
	want.Moniker, want.App.AgentLimit, want.App.PolicyLimit = "file", 2, 3
	want.Consensus.TimeoutCommit, want.Mempool.KeepInvalidTxsInCache = 2*time.Second, true
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestSettingsSurviveTheirFile(t *testing.T) {
	const text = "a \"name\" \\ é\a\x7f\n[rpc]"
	s := DefaultSettings("")
	s.Moniker, s.LogLevel, s.App.AgentLimit, s.Consensus.TimeoutPropose = text, text, 7, 1500*time.Microsecond
	data, err := s.Encode()
	must(t, err)
	home := homeWith(t, string(data))
	got, err := LoadSettings(home, nil)
	must(t, err)
	if s.SetRoot(home); !reflect.DeepEqual(got, s) {
		t.Errorf("got %+v, want %+v", got, s)
	}
}

func TestBadSettingsFiles(t *testing.T) {
	for content, want := range map[string]string{
		"[app]\nagent_limt = 1":             `unknown setting "app.agent_limt"`,
		"\n[app":                            "config.toml:2",
		"[consensus]\ntimeout_commit = 5":   "needs quotes and a unit",
		"[consensus]\ntimeout_commit = '5'": "timeout_commit",
		"[app]\nagent_limit = 1.5":          "not a whole number",
		"[app]\nagent_limit = true":         "not a whole number",
		"[app]\nagent_limit = 'many'":       "agent_limit",
		"[app]\nagent_limit = ''":           "not a whole number",
		"[app]\nagent_limit = '010'":        "not a whole number",
		"[p2p]\npex = 2":                    "not true or false",
		"moniker = true":                    "needs quotes",
		"app = 1":                           "app",
	} {
		_, err := LoadSettings(homeWith(t, content), nil)
		wantError(t, err, want)
	}
}

func TestValidateRefusesWhatBreaksAGuarantee(t *testing.T) {
	g := goodGenesis(t)
	must(t, DefaultSettings("home").Validate(g))
	for want, change := range map[string]func(*Settings){
		"mempool.type":                 func(s *Settings) { s.Mempool.Type = "nop"; s.Consensus.CreateEmptyBlocks = true },
		"mempool.size":                 func(s *Settings) { s.Mempool.Size = 5000 },
		"mempool.max_txs_bytes":        func(s *Settings) { s.Mempool.MaxTxsBytes = 1 << 20 },
		"mempool.max_tx_bytes":         func(s *Settings) { s.Mempool.MaxTxBytes = 1024 },
		"keep-invalid-txs-in-cache":    func(s *Settings) { s.Mempool.KeepInvalidTxsInCache = true },
		"create_empty_blocks_interval": func(s *Settings) { s.Consensus.CreateEmptyBlocksInterval = 0 },
		"app.agent_limit":              func(s *Settings) { s.App.AgentLimit = -1 },
		"app.policy_limit":             func(s *Settings) { s.App.PolicyLimit = g.Params.Share + 1 },
		"log_format":                   func(s *Settings) { s.LogFormat = "xml" },
		"log_level":                    func(s *Settings) { s.LogLevel = "loud" },
		"set both, or neither":         func(s *Settings) { s.App.ValidatorKey = someKey },
		"rpc.unsafe":                   func(s *Settings) { s.RPC.Unsafe, s.RPC.ListenAddress = true, "tcp://127.0.0.1:1,tcp://0.0.0.0:2" },
		"must be set together":         func(s *Settings) { s.RPC.TLSCertFile = "cert.pem" },
		"p2p.pex is false":             func(s *Settings) { s.P2P.SeedMode = true },
		"p2p.persistent_peers":         func(s *Settings) { s.P2P.PersistentPeers = "beef@host:1" },
		"p2p.laddr: ":                  func(s *Settings) { s.P2P.ListenAddress = "tcp://host:65536" },
		"rpc.laddr: ":                  func(s *Settings) { s.RPC.ListenAddress = "http://host:1" },
		"priv_validator_laddr: ":       func(s *Settings) { s.PrivValidatorListenAddr = "noise://host:1" },
		"p2p.laddr and rpc.laddr":      func(s *Settings) { s.P2P.ListenAddress = "tcp://:26657" },
		"moniker":                      func(s *Settings) { s.Moniker = "Zoë" },
		"blocksync.adaptive_sync":      func(s *Settings) { s.BlockSync.AdaptiveSync = true },
		"p2p.libp2p.enabled":           func(s *Settings) { s.P2P.LibP2PConfig.Enabled = true },
		"p2p.test_fuzz":                func(s *Settings) { s.P2P.TestFuzz = true },
		"p2p.test_dial_fail":           func(s *Settings) { s.P2P.TestDialFail = true },
		"max_packet_msg_payload_size":  func(s *Settings) { s.P2P.MaxPacketMsgPayloadSize = 0 },
		"filter_peers":                 func(s *Settings) { s.FilterPeers = true },
		"mempool.broadcast":            func(s *Settings) { s.Mempool.Broadcast = false },
		"timeout_propose_delta":        func(s *Settings) { s.Consensus.TimeoutProposeDelta = 0 },
		"timeout_prevote_delta":        func(s *Settings) { s.Consensus.TimeoutPrevoteDelta = 0 },
		"timeout_precommit_delta":      func(s *Settings) { s.Consensus.TimeoutPrecommitDelta = 0 },
		"rpc.max_body_bytes":           func(s *Settings) { s.RPC.MaxBodyBytes = 4096 },
		"rpc.max_header_bytes":         func(s *Settings) { s.RPC.MaxHeaderBytes = 4096 },
		"no other is built in":         func(s *Settings) { s.DBBackend = "rocksdb" },
		"tx_index.indexer":             func(s *Settings) { s.TxIndex.Indexer = "KV" },
		"memdb":                        func(s *Settings) { s.DBBackend = "memdb" },
	} {
		s := DefaultSettings("home")
		change(s)
		wantError(t, s.Validate(g), want)
	}
}
