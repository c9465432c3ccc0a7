package bench

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/authority"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const guardedPolicy = `policy: bench
gateways: {llm: "%x"}
agents: {alice: "%x"}
resources:
  team: {capacity: 1000000000000, per: day}
  alice: {capacity: 1000000000000, per: day, within: team, allow: [{agents: [alice], action: POST /v1/*}]}
`

// A rig has the ways to one stand-in API. Every server has its default limits.
type rig struct {
	api     mockllm.API
	gateway *gateway.Gateway
	web     *http.Client
	// plain is through two of Go's reverse proxies. tabbed and single are through a proxy
	// and the gateway, with tabs and without.
	direct, plain, tabbed, single proxy.Access
	// owed is how many tokens the API has counted in guarded calls.
	owed uint64
	// closers run in reverse order.
	closers []func() error
}

// keepingTransport keeps a connection for each caller, which the default one would not.
func keepingTransport() *http.Transport {
	return &http.Transport{MaxIdleConnsPerHost: 4 * guardedCallers}
}

// background runs something until the rig stops.
func (r *rig) background(ctx context.Context, system string, do func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	var err error
	running.Go(func() {
		label(ctx, system)
		err = do(ctx)
	})
	r.closers = append(r.closers, func() error {
		cancel()
		running.Wait()
		return err
	})
}

func (r *rig) serve(ctx context.Context, system string, handler http.Handler) (string, error) {
	server, err := httpserve.Listen(ctx, httpserve.Options{Address: "127.0.0.1:0", MaxHeaderBytes: gatewayapi.MaxHeaderBytes, Drain: 100 * time.Millisecond})
	if err != nil {
		return "", err
	}
	r.background(ctx, system, func(ctx context.Context) error { return server.Serve(ctx, handler) })
	return server.URL, nil
}

func (r *rig) start(ctx context.Context) error {
	home, err := os.MkdirTemp("", "fairbind-bench-")
	if err != nil {
		return err
	}
	r.closers = append(r.closers, func() error { return os.RemoveAll(home) })
	network, err := testnet.Start(ctx, testnet.Options{Home: home, ChainID: chainID})
	if err != nil {
		return err
	}
	r.closers = append(r.closers, network.Stop)
	api, err := r.serve(ctx, "guarded_api", &r.api)
	if err != nil {
		return err
	}
	r.direct = proxy.Access{BaseURL: api + "/v1", APIKey: "any"}
	config := network.Client
	config.Early = true
	return errors.Join(r.startPlain(ctx, api), r.startGuarded(ctx, home, config, api))
}

func (r *rig) startPlain(ctx context.Context, address string) error {
	for range 2 {
		target, err := url.Parse(address)
		if err != nil {
			return err
		}
		transport := keepingTransport()
		r.closers = append(r.closers, func() error { transport.CloseIdleConnections(); return nil })
		handler := &httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) { p.SetURL(target) }, Transport: transport}
		if address, err = r.serve(ctx, "proxies", handler); err != nil {
			return err
		}
	}
	r.plain = proxy.Access{BaseURL: address + "/v1", APIKey: "any"}
	return nil
}

func (r *rig) startGuarded(ctx context.Context, home string, config client.Config, api string) error {
	chain, err := client.New(config)
	if err != nil {
		return err
	}
	r.closers = append(r.closers, func() error { chain.Close(); return nil })
	key := func(n byte) ed25519.PrivateKey {
		return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, ed25519.SeedSize))
	}
	owner, llm, alice := key(1), key(2), key(3)
	// Each line of the logs is made, as it would be for an operator.
	log, path := slog.New(slog.NewTextHandler(io.Discard, nil)), filepath.Join(home, "bench.yaml") //nolint:sloglint // see above
	if err := os.WriteFile(path, fmt.Appendf(nil, guardedPolicy, llm.Public(), alice.Public()), 0o600); err != nil {
		return err
	}
	grants, err := authority.Start(ctx, authority.Options{Path: path, Owner: issuer.Owner{Home: home, Client: chain}, Key: owner, Log: log})
	if err != nil {
		return err
	}
	through := proxy.Options{Home: home, Client: chain, Policy: "bench", API: llmapi.OpenAI, Log: log}
	if through.Authority, err = r.serve(ctx, "guarded_chain", grants); err != nil {
		return err
	}
	opts := gateway.Options{ID: "gw1", Policy: "bench", Chain: config, Upstream: api, Credential: "sk-bench", Key: llm, Limits: gateway.DefaultLimits(), Log: log}
	if through.Gateway, err = r.startGateway(ctx, filepath.Join(home, "gateway"), opts, owner); err != nil {
		return err
	}
	if r.tabbed, err = r.startProxy(ctx, through, alice); err != nil {
		return err
	}
	through.NoTabs, through.Home = true, filepath.Join(home, "single")
	r.single, err = r.startProxy(ctx, through, alice)
	return err
}

func (r *rig) startGateway(ctx context.Context, dir string, opts gateway.Options, owner ed25519.PrivateKey) (_ string, err error) {
	if opts.Meter, err = meter.New(meter.Options{Kind: llmapi.OpenAI.Name}); err != nil {
		return "", err
	}
	folder, err := gateway.OpenFolder(dir, opts)
	if err != nil {
		return "", err
	}
	r.closers = append(r.closers, folder.Close)
	if err := folder.Pin([]string{fmt.Sprintf("%x", owner.Public())}); err != nil {
		return "", err
	}
	if r.gateway, err = gateway.New(opts, folder); err != nil {
		return "", err
	}
	r.background(ctx, "guarded_gateway", func(ctx context.Context) error { r.gateway.Run(ctx); return nil })
	return r.serve(ctx, "guarded_gateway", r.gateway)
}

func (r *rig) startProxy(ctx context.Context, opts proxy.Options, key ed25519.PrivateKey) (proxy.Access, error) {
	p, err := proxy.New(opts)
	if err != nil {
		return proxy.Access{}, err
	}
	r.closers = append(r.closers, func() error { return p.Close(context.WithoutCancel(ctx)) })
	access, err := p.Add("alice", key)
	if err != nil {
		return access, err
	}
	address, err := r.serve(ctx, "guarded_proxy", p)
	return proxy.Access{BaseURL: address + "/v1", APIKey: access.APIKey}, err
}
