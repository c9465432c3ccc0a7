package founding

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/node"
)

const defaultSignerAddress = "tcp://127.0.0.1:26659"

// An InputError is a mistake in what the operator gave, not a failure to do it.
type InputError struct{ error }

func (e InputError) Unwrap() error { return e.error }

// InitOptions describe a new node.
type InitOptions struct {
	// Card holds the operator's choices. A ValidatorKey in it is a remote signer's.
	Card Card
	// These are where the node listens. Empty ones are on loopback.
	P2PListen, RPCListen, StatusListen, SignerListen string
}

// Initialized is what Init made.
type Initialized struct {
	Card
	File string `json:"file"`
	// Notes say what is left for the operator to do.
	Notes []string `json:"notes,omitzero"`
}

// Init makes a node's keys, its settings and its card. It overwrites nothing,
// and keeps any keys that it finds.
func Init(home string, opts InitOptions) (Initialized, error) {
	card := opts.Card
	if err := card.checkChoices(); err != nil {
		return Initialized{}, InputError{err}
	}
	s := opts.settings(home, card)
	if err := s.ValidateAlone(); err != nil {
		return Initialized{}, InputError{err}
	}
	if _, err := os.Lstat(config.SettingsFile(home)); err == nil {
		return Initialized{}, InputError{fmt.Errorf("%s already exists, and init overwrites nothing; use another home", config.SettingsFile(home))}
	}
	if err := node.EnsurePublisherKey(s); err != nil {
		return Initialized{}, err
	}
	id, err := node.EnsureKeys(s)
	if err != nil {
		return Initialized{}, err
	}
	card.Format, card.NodeID = CardFormat, string(id.NodeID)
	card.ValidatorKey, card.PublisherKey = hex.EncodeToString(id.Validator.Bytes()), hex.EncodeToString(id.Publisher.Bytes())
	done := Initialized{Card: card, File: filepath.Join(home, card.Name+".validator.json"), Notes: unreachable(card, s)}
	if err := publish(done.File, card.encode()); err != nil {
		return Initialized{}, err
	}
	// The settings go last, so that an interrupted init can be run again.
	settings, err := s.Encode()
	if err != nil {
		return Initialized{}, err
	}
	return done, userfile.Create(config.SettingsFile(home), settings)
}

func (o InitOptions) settings(home string, card Card) *config.Settings {
	s := config.DefaultSettings(home)
	s.Moniker = card.Name
	if _, port, err := net.SplitHostPort(card.P2PAddress); address.Loopback(card.P2PAddress) {
		s.P2P.ListenAddress = card.P2PAddress
	} else if err == nil {
		s.P2P.ListenAddress = "127.0.0.1:" + port
	}
	// Any other URL may be a proxy's, and says nothing of the node's own port.
	if u, err := url.Parse(card.RPCURL); err == nil && u.Scheme == "http" && u.Path == "" && address.Loopback(u.Host) {
		s.RPC.ListenAddress = u.Host
	}
	s.P2P.ListenAddress = address.WithScheme(cmp.Or(o.P2PListen, s.P2P.ListenAddress))
	s.RPC.ListenAddress = address.WithScheme(cmp.Or(o.RPCListen, s.RPC.ListenAddress))
	s.App.StatusAddress = strings.TrimPrefix(cmp.Or(o.StatusListen, s.App.StatusAddress), "tcp://")
	s.PrivValidatorListenAddr = address.WithScheme(o.SignerListen)
	if s.App.ValidatorKey = strings.TrimSpace(card.ValidatorKey); s.App.ValidatorKey != "" {
		s.PrivValidatorListenAddr = cmp.Or(s.PrivValidatorListenAddr, defaultSignerAddress)
	}
	return s
}

func unreachable(card Card, s *config.Settings) (notes []string) {
	if card.P2PAddress != "" && !address.Loopback(card.P2PAddress) && address.Loopback(s.P2P.ListenAddress) {
		notes = append(notes, fmt.Sprintf("p2p.laddr is on loopback: change it in config.toml, or forward %s to it", card.P2PAddress))
	}
	if u, err := url.Parse(card.RPCURL); err == nil && u.Host != "" && !address.Loopback(net.JoinHostPort(u.Hostname(), "1")) && address.Loopback(s.RPC.ListenAddress) {
		notes = append(notes, fmt.Sprintf("rpc.laddr is on loopback: change it in config.toml, or forward %s to it", card.RPCURL))
	}
	return notes
}

// publish writes a file that anyone may read, unless it is there already.
func publish(path string, data []byte) error {
	if err := checkFree(path, data); err != nil {
		return err
	}
	err := userfile.Create(path, data)
	if errors.Is(err, fs.ErrExist) {
		return checkFree(path, data)
	}
	if err != nil {
		return err
	}
	return os.Chmod(path, 0o644)
}

// checkFree refuses a path that holds something other than data.
func checkFree(path string, data []byte) error {
	old, err := userfile.Read(path, 4<<20)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && bytes.Equal(old, data)) {
		return nil
	}
	return InputError{cmp.Or(err, fmt.Errorf("%s already exists with other contents, and is not overwritten", path))}
}
