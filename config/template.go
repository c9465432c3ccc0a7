package config

import (
	"bytes"
	"fmt"
	"strings"
	"text/template"
	"unicode"
)

// The file spells out all that differs from CometBFT's defaults, so that an
// unmodified cometbft binary can run from it too.
var settingsTemplate = template.Must(template.New("config.toml").Funcs(template.FuncMap{"quote": quote}).Parse(`# A Fairbind node's settings. Any CometBFT setting may be added. The
# environment overrides this file: rpc.laddr is FAIRBIND_RPC_LADDR.
moniker = {{quote .Moniker}}
log_level = {{quote .LogLevel}}
log_format = {{quote .LogFormat}} # or "json"
# Where a remote signer dials in. Empty signs with config/priv_validator_key.json.
priv_validator_laddr = {{quote .PrivValidatorListenAddr}}

[app]
# The public key, in hex, that the remote signer must hold.
validator_key = {{quote .App.ValidatorKey}}
# Undecided commands admitted per agent and per policy. 0 is the default.
agent_limit = {{.App.AgentLimit}}
policy_limit = {{.App.PolicyLimit}}
# How often to offer joining nodes a snapshot. "0s" is never.
snapshot_interval = "{{.App.SnapshotInterval}}"
# How many of the latest blocks to keep. 0 keeps all, which an audit needs.
retain_blocks = {{.App.RetainBlocks}}
# Where to serve /metrics, /healthz and the web page. "" is nowhere.
status_laddr = {{quote .App.StatusAddress}}

[rpc]
laddr = {{quote .RPC.ListenAddress}}

[p2p]
laddr = {{quote .P2P.ListenAddress}}
persistent_peers = {{quote .P2P.PersistentPeers}}
persistent_peers_max_dial_period = "{{.P2P.PersistentPeersMaxDialPeriod}}"
pex = {{.P2P.PexReactor}}
addr_book_strict = {{.P2P.AddrBookStrict}}
allow_duplicate_ip = {{.P2P.AllowDuplicateIP}}
flush_throttle_timeout = "{{.P2P.FlushThrottleTimeout}}"
max_packet_msg_payload_size = {{.P2P.MaxPacketMsgPayloadSize}}
send_rate = {{.P2P.SendRate}}
recv_rate = {{.P2P.RecvRate}}

[mempool]
recheck = {{.Mempool.Recheck}}
size = {{.Mempool.Size}}
cache_size = {{.Mempool.CacheSize}}
max_tx_bytes = {{.Mempool.MaxTxBytes}}

[consensus]
timeout_propose = "{{.Consensus.TimeoutPropose}}"
timeout_prevote = "{{.Consensus.TimeoutPrevote}}"
timeout_precommit = "{{.Consensus.TimeoutPrecommit}}"
timeout_commit = "{{.Consensus.TimeoutCommit}}"
skip_timeout_commit = {{.Consensus.SkipTimeoutCommit}}
peer_gossip_sleep_duration = "{{.Consensus.PeerGossipSleepDuration}}"
create_empty_blocks = {{.Consensus.CreateEmptyBlocks}}
create_empty_blocks_interval = "{{.Consensus.CreateEmptyBlocksInterval}}"

[instrumentation]
prometheus_listen_addr = {{quote .Instrumentation.PrometheusListenAddr}}
`))

// quote writes a TOML string. Go's %q has escapes that TOML lacks.
func quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		if r == '"' || r == '\\' || unicode.IsControl(r) {
			fmt.Fprintf(&out, `\u%04X`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}

// Encode returns a settings file with the values that operators usually change.
func (s *Settings) Encode() ([]byte, error) {
	var out bytes.Buffer
	err := settingsTemplate.Execute(&out, s)
	return out.Bytes(), err
}
