// Package page shows an owner how the budgets of a policy stand. It has the hidden
// names, so it opens only under a path that is as secret as a key.
//
// The secret is not in a cookie, which a browser would also send to any other user's port
// on the same host. It dies with the process, since a tab that was left open sends it to
// whoever takes the port next.
package page

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/look"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/usage"
)

const (
	// Prefix starts every path of the page.
	Prefix = "/owner/"
	// requestTime bounds the wait for the nodes.
	requestTime = 10 * time.Second
)

var (
	//go:embed page.html page.css
	files  embed.FS
	layout = template.Must(template.ParseFS(files, "page.html"))
)

// Options say what the page shows.
type Options struct {
	Chain *client.Client
	// Policy returns the one in force, or nil.
	Policy func() *issuer.Policy
	// Alarms returns what is wrong now, and may be nil.
	Alarms func() []string
	// Notice stands above the budgets.
	Notice string
}

// A Page is an http.Handler for the paths under Prefix.
type Page struct {
	opts     Options
	secret   string
	site     http.Handler
	history  history
	refusals refusals
}

// New returns a page with a new secret.
func New(opts Options) *Page {
	p := &Page{opts: opts, secret: rand.Text(), history: history{since: time.Now()}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", p.serve)
	mux.HandleFunc("GET /page.css", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, files, "page.css") })
	p.site = http.StripPrefix(Prefix+p.secret, look.Site(mux, "no-store"))
	return p
}

// Path opens the page.
func (p *Page) Path() string { return Prefix + p.secret + "/" }

func (p *Page) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	secret, _, slash := strings.Cut(strings.TrimPrefix(r.URL.Path, Prefix), "/")
	switch {
	case subtle.ConstantTimeCompare([]byte(secret), []byte(p.secret)) != 1:
		http.Error(w, "this is not the link to the owner's page; a new one is printed at each start", http.StatusForbidden)
	case !slash:
		// It is relative, as are the page's links, for the sake of a proxy's prefix.
		w.Header().Set("Location", secret+"/")
		w.WriteHeader(http.StatusTemporaryRedirect)
	default:
		p.site.ServeHTTP(w, r)
	}
}

func (p *Page) serve(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), requestTime)
	defer cancel()
	v, status := p.view(ctx)
	var out bytes.Buffer
	if err := layout.Execute(&out, v); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = out.WriteTo(w) // fails only if the reader has gone
}

func (p *Page) view(ctx context.Context) (*view, int) {
	v := &view{Chain: p.opts.Chain.ChainID(), Notice: p.opts.Notice}
	if p.opts.Alarms != nil {
		v.Alarms = p.opts.Alarms()
	}
	policy := p.opts.Policy()
	if policy == nil {
		v.Alarms = append(v.Alarms, "This authority does not have the policy's current epoch.")
		return v, http.StatusServiceUnavailable
	}
	shown := inTreeOrder(policy.File)
	report, err := usage.Of(ctx, p.opts.Chain, policy, shown, periods-1)
	if err != nil {
		v.Alarms = append(v.Alarms, "The chain cannot be read: "+err.Error())
		return v, http.StatusServiceUnavailable
	}
	now := time.Now()
	p.history.add(now, charted(shown), report)
	newDrawing(policy.File, report, now).fill(v, shown, &p.history, p.refusals.latest())
	return v, http.StatusOK
}

// Run notes the budgets' totals now and then, until the context ends: the chain keeps
// one total for each period, and none for the moments within it.
func (p *Page) Run(ctx context.Context) {
	tick := time.NewTicker(sampleEvery)
	defer tick.Stop()
	for {
		p.sample(ctx)
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// sample leaves a fault for the page to show, when it meets the same one.
func (p *Page) sample(ctx context.Context) {
	policy := p.opts.Policy()
	if policy == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	budgets := charted(inTreeOrder(policy.File))
	if report, err := usage.Of(ctx, p.opts.Chain, policy, budgets, 0); err == nil {
		p.history.add(time.Now(), budgets, report)
	}
}
