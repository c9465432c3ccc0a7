// Package web serves a node's read-only page. It shows only what is on chain,
// and runs no script.
package web

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/look"
	"github.com/fairbind/fairbind/internal/inspect/explain"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

const (
	// requestTime includes the wait for a turn to read blocks.
	requestTime = 5 * time.Second
	// maxRequests may read blocks or wait to. Only one reads at a time, so the
	// page can take no more than one core from consensus.
	maxRequests = 16
	// maxEcho bounds how much of a search is shown back, in characters.
	maxEcho = 100
)

var (
	//go:embed templates
	templateFiles embed.FS
	templates     = template.Must(template.New("").Funcs(formats).ParseFS(templateFiles, "templates/*.html"))

	errBusy = errors.New("too many requests are reading blocks")
)

// Options say what the page shows.
type Options struct {
	ChainID, Moniker string
	Chain            Chain
	Snapshot         func() metrics.Snapshot
}

type site struct {
	Options
	queue, turn chan struct{}
	// recent belongs to the request whose turn it is.
	recent recent
}

// A page is what every template is given. At most one of its parts is set.
type page struct {
	ChainID, Moniker, Title, Search string
	metrics.Snapshot

	Overview *overview
	Race     *raceView
	Message  string
}

// New returns the handler of the page. Its links are relative, so a proxy may
// serve it under a prefix.
func New(opts Options) http.Handler {
	s := &site{Options: opts, queue: make(chan struct{}, maxRequests), turn: make(chan struct{}, 1)}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.serve)
	return look.Site(mux, "no-cache")
}

func (s *site) serve(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), requestTime)
	defer cancel()
	search := strings.TrimSpace(r.URL.Query().Get("tx"))
	p := &page{ChainID: s.ChainID, Moniker: s.Moniker, Search: fmt.Sprintf("%.*s", maxEcho, strings.ToValidUTF8(search, "\uFFFD")), Snapshot: s.Snapshot()}
	status := s.fill(ctx, p, search)
	var out bytes.Buffer
	if err := templates.ExecuteTemplate(&out, "page.html", p); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = out.WriteTo(w) // fails only if the reader has gone
}

// fill completes a page, and returns its HTTP status.
func (s *site) fill(ctx context.Context, p *page, search string) int {
	say := func(status int, title, message string) int {
		p.Title, p.Message, p.Overview, p.Race = title, message, nil, nil
		return status
	}
	id, err := client.ParseID(search)
	if err != nil && search != "" {
		return say(http.StatusBadRequest, "Not a transaction hash", fmt.Sprintf("A hash is 64 hex digits, and “%s” is not.", p.Search))
	}
	reader := &reader{Chain: s.Chain, height: p.Height}
	err = s.inTurn(ctx, func() (err error) {
		if search == "" {
			p.Overview, err = s.recent.overview(ctx, reader)
			return err
		}
		race, err := explain.Explain(ctx, reader, reader.fact, id)
		if err == nil {
			p.Race = viewOf(race, p.Validators)
			p.Title = fmt.Sprintf("%s %.12s", race.Self().Command, id)
		}
		return err
	})
	switch {
	case err == nil:
		return http.StatusOK
	case errors.Is(err, errNoFact) && reader.pending(ctx, id):
		return say(http.StatusOK, "Not decided yet", "This node holds the command, and it has no verdict yet. Reload in a moment.")
	case errors.Is(err, errNoFact):
		return say(http.StatusNotFound, "No such command", "This node knows no verdict on that hash. A command that was refused at once never reaches the chain.")
	case errors.Is(err, rpc.ErrPruned):
		return say(http.StatusGone, "The blocks are gone", "The command has a verdict, but this node no longer keeps the blocks of its race. Ask a node that keeps all.")
	case errors.Is(err, errBusy), errors.Is(err, context.DeadlineExceeded):
		return say(http.StatusServiceUnavailable, "Busy", "The node is serving too many pages. Try again in a moment.")
	case errors.Is(err, errTooLarge):
		return say(http.StatusUnprocessableEntity, "Too large to show", "The blocks of this race are more than one page may read. Run fairbind explain with the hash.")
	}
	return say(http.StatusInternalServerError, "The chain cannot be read", err.Error())
}

func (s *site) inTurn(ctx context.Context, work func() error) error {
	select {
	case s.queue <- struct{}{}:
		defer func() { <-s.queue }()
	default:
		return errBusy
	}
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}
