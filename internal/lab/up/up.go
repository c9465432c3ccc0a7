// Package up runs a whole deployment in one process, from one policy file: a chain, the
// authority, a gateway and a proxy, and a stand-in API if there is no other. The parts
// are the real ones, and reach each other over loopback as they would across machines.
package up

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/authority"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// Each service has its port this far above the first validator's, which leaves them free.
const (
	authorityPort = 3 + iota
	gatewayPort
	proxyPort
	standInPort
)

const (
	gatewayID = "up"
	// lastCharges is how long a stop waits for its charges' verdicts.
	lastCharges = 10 * time.Second
	// shortDrain is for a service whose callers have already stopped.
	shortDrain = time.Second
)

// ErrPort means that a service cannot have its port.
var ErrPort = errors.New("cannot listen")

// An InputError is a mistake in the options or the policy file.
type InputError struct {
	Err  error
	Hint string
}

func (e *InputError) Error() string { return e.Err.Error() }
func (e *InputError) Unwrap() error { return e.Err }

// Options describe a deployment.
type Options struct {
	// Path is the policy file.
	Home, Path string
	// BasePort is as for a testnet. Validators, if zero, is what the home holds, or one.
	BasePort, Validators int
	// Gateway has what concerns the API: its URL, credential, costs and limits. With no
	// Upstream, the stand-in serves.
	Gateway gateway.Options
	// Meter's kind, if empty, is that of the upstream's vendor, or else openai.
	Meter meter.Options
	Log   *slog.Logger
	// Progress is told warnings, and the steps of a slow setup.
	Progress func(line string)
}

// A Stack is a running deployment.
type Stack struct {
	Policy, ChainID string
	Validators      int
	// These are URLs. Page is the owner's, and is a secret.
	Authority, Gateway, Proxy, Page string
	// Upstream is empty for the stand-in.
	Upstream string
	// Unit says what a budget counts.
	Unit string

	opts      Options
	home      homekeys.Home
	owner     ed25519.PrivateKey
	network   *testnet.Network
	chain     *client.Client
	firstPort int
	authority *authority.Authority
	roster    roster

	// stops run in reverse, so that each part outlives those that depend on it.
	stops []func() error
	// failed is closed when a server has stopped by itself.
	failed chan struct{}
	fail   func()
}

// Start returns once agents can call. The context bounds only the start.
func Start(ctx context.Context, opts Options) (_ *Stack, err error) {
	s := &Stack{opts: opts, home: homekeys.Home(opts.Home), failed: make(chan struct{})}
	s.fail = sync.OnceFunc(func() { close(s.failed) })
	if err := s.configure(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Stop())
		}
	}()
	for _, step := range []func(context.Context) error{s.startChain, s.startStandIn, s.startAuthority, s.startGateway, s.startProxy} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Run follows the policy file until the context ends or a part fails. It tells changed
// of each new epoch.
func (s *Stack) Run(ctx context.Context, changed func(Change)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		select {
		case <-ctx.Done():
		case <-s.failed:
		case <-s.network.Done():
		}
	}()
	s.roster.changed = changed
	s.authority.Follow(ctx)
}

// Stop lets calls end, closes and charges the tabs, and only then stops the chain.
func (s *Stack) Stop() (err error) {
	for _, stop := range slices.Backward(s.stops) {
		err = errors.Join(err, stop())
	}
	s.stops = nil
	return err
}

func (s *Stack) atStop(stop func() error) { s.stops = append(s.stops, stop) }

func (s *Stack) listen(ctx context.Context, what string, port int, opts httpserve.Options) (*httpserve.Server, error) {
	opts.Address = fmt.Sprintf("127.0.0.1:%d", s.firstPort+port)
	server, err := httpserve.Listen(ctx, opts)
	if err != nil {
		return nil, fmt.Errorf("the %s %w: %w", what, ErrPort, err)
	}
	s.atStop(func() error {
		_ = server.Close() // Serve may have been first
		return nil
	})
	return server, nil
}

// background runs a task until its turn comes in Stop.
func (s *Stack) background(ctx context.Context, task func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	ended := make(chan error, 1)
	go func() {
		ended <- task(ctx)
		s.fail()
	}()
	s.atStop(func() error {
		cancel()
		return <-ended
	})
}

func (s *Stack) serve(ctx context.Context, server *httpserve.Server, handler http.Handler) {
	s.background(ctx, func(ctx context.Context) error { return server.Serve(ctx, handler) })
}

func (s *Stack) startChain(ctx context.Context) (err error) {
	count := s.opts.Validators
	if _, absent := os.Stat(testnet.NodeHome(s.opts.Home, 1)); count == 0 && absent != nil {
		count = 1
	}
	network, err := testnet.Start(ctx, testnet.Options{Home: s.opts.Home, Validators: count, BasePort: s.opts.BasePort})
	if err != nil {
		return err
	}
	s.atStop(network.Stop)
	s.network, s.ChainID, s.Validators = network, network.Client.ChainID, len(network.Settings)
	first, err := address.Parse(network.Settings[0].P2P.ListenAddress)
	if err != nil {
		return err
	}
	s.firstPort = first.Port()
	s.opts.Gateway.Chain = network.Client
	s.opts.Gateway.Chain.Early = true
	if s.chain, err = client.New(s.opts.Gateway.Chain); err != nil {
		return err
	}
	s.atStop(func() error {
		s.chain.Close()
		return nil
	})
	return nil
}

func (s *Stack) startStandIn(ctx context.Context) error {
	if s.Upstream != "" {
		return nil
	}
	server, err := s.listen(ctx, "stand-in API", standInPort, httpserve.Options{Drain: shortDrain})
	if err != nil {
		return err
	}
	s.opts.Gateway.Upstream = server.URL
	s.serve(ctx, server, &mockllm.API{Key: s.opts.Gateway.Credential})
	return nil
}

func (s *Stack) startAuthority(ctx context.Context) error {
	server, err := s.listen(ctx, "authority", authorityPort, httpserve.Options{Drain: shortDrain})
	if err != nil {
		return err
	}
	opts := authority.Options{
		Path: s.opts.Path, Owner: issuer.Owner{Home: s.opts.Home, Client: s.chain, Progress: s.opts.Progress}, Key: s.owner, Log: s.opts.Log,
		Parse: s.parse, Serving: s.serving, Alone: true,
	}
	if s.Upstream == "" {
		opts.Notice = "The API is the built-in stand-in. No model answers, and no money is spent."
	}
	if s.authority, err = authority.Start(ctx, opts); err != nil {
		return err
	}
	s.Authority, s.Page = server.URL, server.URL+s.authority.Page.Path()
	s.serve(ctx, server, s.authority)
	return s.home.Adopt(s.Policy)
}

func (s *Stack) startGateway(ctx context.Context) error {
	opts := s.opts.Gateway
	folder, err := gateway.OpenFolder(filepath.Join(s.opts.Home, "gateways", s.Policy, gatewayID), opts)
	if err != nil {
		return err
	}
	s.atStop(folder.Close)
	if err := folder.Pin([]string{hex.EncodeToString(s.owner[ed25519.SeedSize:])}); err != nil {
		return err
	}
	g, err := gateway.New(opts, folder)
	if err != nil {
		return &InputError{Err: err}
	}
	s.background(ctx, func(ctx context.Context) error {
		g.Run(ctx)
		return nil
	})
	s.atStop(func() error {
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastCharges)
		defer cancel()
		if left := g.Settle(last); left > 0 {
			opts.Log.Warn("charges have no verdict yet, and will be sent at the next start", "charges", left)
		}
		return nil
	})
	// Stopping in the middle of a dispatch would leave its outcome unknown.
	server, err := s.listen(ctx, "gateway", gatewayPort, httpserve.Options{MaxHeaderBytes: gatewayapi.MaxHeaderBytes, Drain: opts.Timeout})
	if err != nil {
		return err
	}
	s.Gateway = server.URL
	s.serve(ctx, server, g)
	return nil
}

func (s *Stack) startProxy(ctx context.Context) error {
	server, err := s.listen(ctx, "proxy", proxyPort, proxy.Serving(""))
	if err != nil {
		return err
	}
	p, err := proxy.New(proxy.Options{
		Home: s.opts.Home, Client: s.chain, Authority: s.Authority, Policy: s.Policy, Gateway: s.Gateway,
		URL: server.URL, API: s.opts.Gateway.Meter.API(), Log: s.opts.Log, Refused: s.refused,
	})
	if err != nil {
		return err
	}
	s.atStop(func() error { return p.Close(context.WithoutCancel(ctx)) })
	s.Proxy, s.roster.proxy = server.URL, p
	if _, err := s.enrol(); err != nil {
		return err
	}
	s.serve(ctx, server, p)
	return nil
}
