package testnet

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cometbft/cometbft/p2p"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/node"
)

const (
	// DefaultValidators tolerates one faulty validator.
	DefaultValidators = 4
	maxValidators     = 16
	// power is above 1, with which CometBFT would skip block sync on four nodes.
	power = 10
	// portsPerNode is the distance between two nodes' ports.
	portsPerNode = 10
)

// A Layout is the homes of a testnet's nodes, ready to start.
type Layout struct {
	Genesis  *config.Genesis
	Settings []*config.Settings
	// Client reaches all nodes. It is also in client.toml.
	Client client.Config
}

// ErrMismatch means that the options do not fit the testnet or the limits.
var ErrMismatch = errors.New("bad testnet options")

// NodeHome returns the home of node i.
func NodeHome(home string, i int) string { return filepath.Join(home, fmt.Sprintf("node%d", i)) }

// Prepare creates a testnet's files, or brings an existing one's addresses up
// to date. It checks the ports before it writes anything.
func Prepare(opts Options) (*Layout, error) {
	l, err := prepareNodes(opts)
	if err != nil {
		return nil, err
	}
	return l, writeClientConfig(opts.Home, l.Client)
}

func prepareNodes(opts Options) (*Layout, error) {
	// Node 0's genesis is written last, so it marks a whole testnet.
	genesis, err := config.LoadGenesis(config.DefaultSettings(NodeHome(opts.Home, 0)).GenesisFile())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	count, err := opts.count(genesis)
	if err != nil {
		return nil, err
	}
	params := config.ParamsFor(config.RoomFor(count))
	params.AnyoneMayRegister = true
	if opts.Params != nil {
		opts.Params(&params)
	}
	if err := checkClientConfig(opts.Home, genesis); err != nil {
		return nil, err
	}
	l := &Layout{Genesis: genesis}
	if err := l.address(opts, count); err != nil {
		return nil, err
	}
	var validators []cmttypes.GenesisValidator
	var peers []string
	for _, s := range l.Settings {
		id, err := node.EnsureKeys(s)
		if err != nil {
			return nil, err
		}
		validators = append(validators, cmttypes.GenesisValidator{PubKey: id.Validator, Power: power, Name: s.Moniker})
		peers = append(peers, p2p.IDAddressString(id.NodeID, s.P2P.ListenAddress))
	}
	if genesis == nil {
		if err := ensureAdmin(opts.Home, &params); err != nil {
			return nil, err
		}
		if l.Genesis, err = config.NewGenesis(cmp.Or(opts.ChainID, "testnet-"+strings.ToLower(rand.Text()[:8])), time.Now(), validators, params); err != nil {
			return nil, err
		}
	}
	for i := count - 1; i >= 0; i-- {
		// Each pair dials one way. Two dials that cross are both dropped.
		l.Settings[i].P2P.PersistentPeers = strings.Join(peers[:i], ",")
		if err := l.write(l.Settings[i]); err != nil {
			return nil, err
		}
		if l.Settings[i], err = reload(l.Settings[i]); err != nil {
			return nil, err
		}
	}
	l.Client.ChainID, l.Client.Trust = l.Genesis.Doc.ChainID, []string{fmt.Sprintf("%X", l.Genesis.Doc.ValidatorHash())}
	return l, nil
}

// ensureAdmin makes the key "admin" in the home the one admin of a chain without any.
func ensureAdmin(home string, params *config.Params) error {
	if len(params.Admins) > 0 {
		return nil
	}
	key, err := keyring.New(home, "admin")
	if errors.Is(err, fs.ErrExist) {
		key, err = keyring.Load(home, "admin")
	}
	if err == nil {
		params.Admins, params.AdminThreshold = []string{fmt.Sprintf("%x", key.Public())}, 1
	}
	return err
}

func (o Options) count(existing *config.Genesis) (int, error) {
	switch {
	case existing != nil && o.Validators != 0 && o.Validators != len(existing.Doc.Validators):
		return 0, fmt.Errorf("%w: %s holds a testnet of %d validators, not %d; use another home", ErrMismatch, o.Home, len(existing.Doc.Validators), o.Validators)
	case existing != nil:
		return len(existing.Doc.Validators), nil
	case o.Validators < 0 || o.Validators > maxValidators:
		return 0, fmt.Errorf("%w: a testnet has 1 to %d validators, not %d", ErrMismatch, maxValidators, o.Validators)
	}
	if o.Validators == 0 {
		return DefaultValidators, nil
	}
	return o.Validators, nil
}

// address loads each node's settings, and gives it its ports.
func (l *Layout) address(opts Options, count int) error {
	if last := opts.BasePort + count*portsPerNode - 1; opts.BasePort < 0 || last > 65535 {
		return fmt.Errorf("%w: ports %d to %d are out of range", ErrMismatch, opts.BasePort, last)
	}
	for i := range count {
		home := NodeHome(opts.Home, i)
		s, err := config.LoadSettings(home, nil)
		if errors.Is(err, fs.ErrNotExist) {
			s, err = config.DefaultSettings(home), nil
			s.Moniker = filepath.Base(home)
		}
		if err != nil {
			return err
		}
		port := opts.BasePort + i*portsPerNode
		if opts.BasePort == 0 {
			if port, err = freePorts(); err != nil {
				return err
			}
		}
		s.P2P.ListenAddress, s.RPC.ListenAddress = fmt.Sprintf("tcp://127.0.0.1:%d", port), fmt.Sprintf("tcp://127.0.0.1:%d", port+1)
		if s.App.StatusAddress != "" {
			s.App.StatusAddress = fmt.Sprintf("127.0.0.1:%d", port+2)
		}
		// Free ports have just been tried, and a child process that is starting
		// may hold that listener for a moment more.
		if opts.BasePort != 0 {
			if err := node.CheckPorts(s); err != nil {
				return err
			}
		}
		l.Settings, l.Client.Nodes = append(l.Settings, s), append(l.Client.Nodes, fmt.Sprintf("http://127.0.0.1:%d", port+1))
	}
	return nil
}

// write adds the files that a node lacks. An existing settings file is its
// operator's; the testnet overrides the addresses in it when it starts.
func (l *Layout) write(s *config.Settings) error {
	settings, err := s.Encode()
	if err != nil {
		return err
	}
	if err := userfile.Create(config.SettingsFile(s.RootDir), settings); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	genesis, err := l.Genesis.Encode()
	if err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(s.DBDir(), "fairbind")); err == nil {
		return nil
	}
	return userfile.Replace(s.GenesisFile(), genesis, 0o644)
}

// reload lets the environment override a settings file that was just written,
// as it will on every later start.
func reload(s *config.Settings) (*config.Settings, error) {
	return config.LoadSettings(s.RootDir, map[string]string{
		"p2p.laddr": s.P2P.ListenAddress, "rpc.laddr": s.RPC.ListenAddress, "p2p.persistent_peers": s.P2P.PersistentPeers,
		"app.status_laddr": s.App.StatusAddress,
	})
}

// checkClientConfig refuses to replace what may be the only copy of a real
// network's trusted validators. An existing testnet mends an unreadable file.
func checkClientConfig(home string, existing *config.Genesis) error {
	other, err := client.LoadConfig(home)
	switch {
	case errors.Is(err, fs.ErrNotExist), err != nil && existing != nil, strings.HasPrefix(other.ChainID, "testnet-"):
		return nil
	case existing != nil && other.ChainID == existing.Doc.ChainID:
		return nil
	}
	return fmt.Errorf("%w: %s has a client.toml for another network; use another home", ErrMismatch, home)
}

// writeClientConfig keeps the timeout that a user has set.
func writeClientConfig(home string, c client.Config) error {
	if old, err := client.LoadConfig(home); err == nil && os.Getenv("FAIRBIND_TIMEOUT") == "" {
		c.Timeout = old.Timeout
	}
	return userfile.Replace(filepath.Join(home, "client.toml"), c.Encode(), 0o644)
}
