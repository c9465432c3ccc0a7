// Package proxy runs beside agents, holds their keys, and turns their plain HTTP into
// guarded calls. To an SDK it looks like the API itself: it takes an API key, passes
// streams on, and refuses in that API's own shape.
package proxy

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const (
	// maxBodyBytes applies beside the gateway's own limit.
	maxBodyBytes = 32 << 20
	// maxInFlight bounds one agent's calls, those that wait for room included.
	maxInFlight = 1024
	// maxHeldBytes bounds the bodies of those together.
	maxHeldBytes = 256 << 20
	// drainTime is how long calls may go on when the server stops.
	drainTime = 30 * time.Second
	// closeTime bounds the closing of a removed agent's tabs.
	closeTime = 5 * time.Second
)

// Options configure a Proxy.
type Options struct {
	// Home keeps each agent's API key, in keys/NAME.apikey, and its recent calls, in calls.
	Home string
	// Client, Authority, Policy and Gateway are what every agent spends through. The
	// client stays the caller's to close.
	Client                     *client.Client
	Authority, Policy, Gateway string
	// Resource, MaxTab, NoTabs and Patience are as in tabs.Options.
	Resource string
	MaxTab   uint64
	NoTabs   bool
	Patience time.Duration
	// URL is where the proxy listens.
	URL string
	// API is the one that the gateway meters, or nil. It decides the base URL.
	API *llmapi.API
	// Refused, if set, is told of each call that gets no answer.
	Refused func(agent ed25519.PublicKey, request string, why *tabs.Error)
	// Log may be nil. It hears no API key, and nothing of a request.
	Log *slog.Logger
}

func (o Options) spender(key ed25519.PrivateKey) (*tabs.Spender, error) {
	if !authz.ValidPolicyName(o.Policy) {
		return nil, fmt.Errorf("%.80q is not a policy's name", o.Policy)
	}
	return tabs.New(tabs.Options{
		Client: o.Client, Key: key, Authority: o.Authority, Gateway: o.Gateway, Policy: o.Policy,
		Resource: o.Resource, MaxTab: o.MaxTab, NoTabs: o.NoTabs, Patience: o.Patience, Log: o.Log,
	})
}

// Serving returns the options of a proxy's server.
func Serving(address string) httpserve.Options {
	return httpserve.Options{Address: address, MaxHeaderBytes: gatewayapi.MaxOwnHeaderBytes, Drain: drainTime}
}

// A Proxy is an http.Handler. Agents may come and go while it serves.
type Proxy struct {
	opts Options
	// byKey finds an agent by the hash of its API key, so that the time of a search tells
	// nothing of any key. It is only a hint, and is made anew when it fails.
	byKey atomic.Pointer[keyIndex]

	mu     sync.Mutex
	agents map[string]*agent
	// formerTabs were opened by agents that have since been removed.
	formerTabs uint64
	closing    sync.WaitGroup

	counts counts
	health health
}

type keyIndex map[[sha256.Size]byte]*agent

type agent struct {
	key     ed25519.PrivateKey
	apiKey  *userfile.Followed[string]
	spender *tabs.Spender
	// heldBytes counts a body of unknown length as the longest, until it has been read.
	inFlight, heldBytes atomic.Int64
	// counted recalls the calls whose sender counts its attempts, and keyed those with an Idempotency-Key.
	counted, keyed *recall
}

// New checks the options, and does not connect. The proxy has no agents yet.
func New(opts Options) (*Proxy, error) {
	opts.Log = cmp.Or(opts.Log, slog.New(slog.DiscardHandler))
	trial, err := opts.spender(nobody)
	if err != nil {
		return nil, err
	}
	trial.Close(context.Background())
	p := &Proxy{opts: opts, agents: map[string]*agent{}, counts: newCounts()}
	p.byKey.Store(new(keyIndex))
	return p, nil
}

// Add serves an agent, and makes its API key if the home has none under that name. Adding
// a name again changes nothing, unless the key is another.
func (p *Proxy) Add(name string, key ed25519.PrivateKey) (Access, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if a := p.agents[name]; a != nil && a.key.Equal(key) {
		return p.access(a), nil
	}
	path, err := keyring.APIKeyPath(p.opts.Home, name)
	if err != nil {
		return Access{}, err
	}
	a := &agent{key: key}
	a.apiKey, err = userfile.Follow(func() (string, error) { return keyring.APIKey(path) }, func(err error) {
		p.opts.Log.Error("keeping the old API key", "reason", err.Error())
	}, path)
	if err != nil {
		return Access{}, err
	}
	p.remove(name)
	if a.counted, err = p.recall(name+".counted", retryAge); err != nil {
		return Access{}, err
	}
	if a.keyed, err = p.recall(name+".keyed", keyAge); err != nil {
		return Access{}, err
	}
	if a.spender, err = p.opts.spender(key); err != nil {
		return Access{}, err
	}
	p.agents[name] = a
	return p.access(a), nil
}

// recall names a file by the proxy's address too, as that is where a retry goes.
func (p *Proxy) recall(name string, age time.Duration) (*recall, error) {
	address := sha256.Sum256([]byte(p.opts.URL))
	return openRecall(filepath.Join(p.opts.Home, "calls", fmt.Sprintf("%x-%s", address[:4], name)), age, time.Now(), p.opts.Log)
}

// Remove refuses an agent's API key from now on, and closes its tabs in the background.
// Its calls under way go on.
func (p *Proxy) Remove(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(name)
}

func (p *Proxy) remove(name string) {
	a := p.agents[name]
	if a == nil {
		return
	}
	delete(p.agents, name)
	p.byKey.Store(new(keyIndex))
	a.counted.close()
	a.keyed.close()
	p.formerTabs += a.spender.Counts().Tabs
	p.closing.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTime)
		defer cancel()
		a.spender.Close(ctx)
	})
}

// Close removes every agent, and waits up to 5 s for their tabs to close. Call it after
// the server has stopped, and before the gateway does. It fails only if the context ends
// first, and the gateway then closes the tabs once they are idle.
func (p *Proxy) Close(ctx context.Context) error {
	p.mu.Lock()
	for name := range p.agents {
		p.remove(name)
	}
	p.mu.Unlock()
	closed := make(chan struct{})
	go func() {
		p.closing.Wait()
		close(closed)
	}()
	select {
	case <-closed:
		return nil
	case <-ctx.Done():
		return errors.New("tabs are still open, and the gateway will close them once they are idle")
	}
}

// authenticate returns the agent that has one of the API keys, and which that is.
func (p *Proxy) authenticate(offered []string) (*agent, string) {
	if a, key := p.byKey.Load().find(offered); a != nil || len(offered) == 0 {
		return a, key
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	index := make(keyIndex, len(p.agents))
	for _, a := range p.agents {
		index[sha256.Sum256([]byte(a.apiKey.Get()))] = a
	}
	p.byKey.Store(&index)
	return index.find(offered)
}

// find asks the key's file, so that one which has been replaced fails at once.
func (index keyIndex) find(offered []string) (*agent, string) {
	for _, key := range offered {
		if a := index[sha256.Sum256([]byte(key))]; a != nil && subtle.ConstantTimeCompare([]byte(a.apiKey.Get()), []byte(key)) == 1 {
			return a, key
		}
	}
	return nil, ""
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := exchange{Proxy: p, w: w, r: r}
	if err := checkLocal(r); err != nil {
		x.refuse(notLocal.because(err.Error()))
		return
	}
	offered := offeredKeys(r)
	if len(offered) == 0 && (httpserve.Monitor{Health: p.checkHealth, Metrics: p.metrics}).Answer(w, r) {
		return
	}
	if x.agent, x.apiKey = p.authenticate(offered); x.agent == nil {
		x.refuse(badKey.because(`the request has no API key of this proxy: give the SDK the one that "fairbind key api NAME" prints, and not the vendor's`))
		return
	}
	if refusal := x.run(); refusal != nil {
		x.refuse(refusal)
	}
}
