package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/cli/flags"
	"github.com/cometbft/cometbft/libs/log"
	cmtstrings "github.com/cometbft/cometbft/libs/strings"
	"github.com/cometbft/cometbft/privval"

	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

// ValidateAlone is the part of Validate that needs no genesis. It names the
// settings that are malformed, or that contradict each other.
func (s *Settings) ValidateAlone() error {
	if err := s.ValidateBasic(); err != nil {
		return err
	}
	if _, err := flags.ParseLogLevel(s.LogLevel, log.NewNopLogger(), cmtconfig.DefaultLogLevel); err != nil {
		return fmt.Errorf("log_level: %w", err)
	}
	if _, err := keyring.ParsePublic(s.App.ValidatorKey); err != nil && s.App.ValidatorKey != "" {
		return fmt.Errorf("app.validator_key: %w", err)
	}
	for _, list := range [][2]string{{"p2p.persistent_peers", s.P2P.PersistentPeers}, {"p2p.seeds", s.P2P.Seeds}} {
		for _, peer := range address.List(list[1]) {
			if _, err := address.PeerID(peer); err != nil {
				return fmt.Errorf("%s: %w", list[0], err)
			}
		}
	}
	if err := s.checkListeners(); err != nil {
		return err
	}
	open := slices.ContainsFunc(address.List(s.RPC.ListenAddress), func(a string) bool { return !address.Loopback(a) })
	switch {
	case !cmtstrings.IsASCIIText(s.Moniker) || strings.TrimSpace(s.Moniker) == "":
		return fmt.Errorf("moniker is %.80q, and CometBFT takes only printable ASCII that is not blank", s.Moniker)
	case s.App.ValidatorKey != "" && s.PrivValidatorListenAddr == "":
		return errors.New("app.validator_key names a remote signer's key, and priv_validator_laddr is empty: set both, or neither")
	case s.RPC.Unsafe && open:
		return errors.New("rpc.unsafe needs an rpc.laddr on loopback, or anyone could flush the mempool and make the node dial")
	case (s.RPC.TLSCertFile == "") != (s.RPC.TLSKeyFile == ""):
		return errors.New("rpc.tls_cert_file and rpc.tls_key_file must be set together, or RPC would be served in the clear")
	case !s.P2P.PexReactor && (s.P2P.Seeds != "" || s.P2P.SeedMode):
		return errors.New("p2p.seeds and p2p.seed_mode do nothing while p2p.pex is false")
	}
	return s.checkEngine()
}

func (s *Settings) checkListeners() error {
	signer := s.PrivValidatorListenAddr
	if strings.HasPrefix(signer, "noise://") {
		_, hostPort, err := privval.ParseNoiseAddr(signer)
		if err != nil {
			return fmt.Errorf("priv_validator_laddr: %w", err)
		}
		signer = hostPort
	}
	if l, err := address.Parse(s.P2P.ListenAddress); err != nil || l.Network != "tcp" {
		return fmt.Errorf("p2p.laddr: %.300q is not tcp://HOST:PORT", s.P2P.ListenAddress)
	}
	if strings.Contains(s.App.StatusAddress, "://") {
		return fmt.Errorf("app.status_laddr: %.300q is not a bare HOST:PORT", s.App.StatusAddress)
	}
	named := [][2]string{
		{"p2p.laddr", s.P2P.ListenAddress}, {"priv_validator_laddr", signer},
		{"app.status_laddr", s.App.StatusAddress}, {"rpc.pprof_laddr", s.RPC.PprofListenAddress},
	}
	for _, a := range address.List(s.RPC.ListenAddress) {
		if !strings.Contains(a, "://") {
			return fmt.Errorf("rpc.laddr: %.300q is not tcp://HOST:PORT or unix://PATH", a)
		}
		named = append(named, [2]string{"rpc.laddr", a})
	}
	if s.Instrumentation.Prometheus {
		named = append(named, [2]string{"instrumentation.prometheus_listen_addr", s.Instrumentation.PrometheusListenAddr})
	}
	named = slices.DeleteFunc(named, func(n [2]string) bool { return n[1] == "" })
	var earlier []address.Listener
	for _, n := range named {
		l, err := address.Parse(n[1])
		if err != nil {
			return fmt.Errorf("%s: %w", n[0], err)
		}
		if i := slices.IndexFunc(earlier, l.Clashes); i >= 0 {
			return fmt.Errorf("%s and %s both listen on %s", named[i][0], n[0], l.Address)
		}
		earlier = append(earlier, l)
	}
	return nil
}
