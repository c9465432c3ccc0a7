package gateway

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// maxReadAhead bounds the JSON answer that is read whole, to put its cost in a header.
const maxReadAhead = 1 << 20

func (g *Gateway) startMetering() error {
	chain, err := client.New(g.opts.Chain)
	if err != nil {
		return err
	}
	g.self = &pb.Meter{Gateway: g.opts.Key[ed25519.SeedSize:], Folder: wire.Hash("fairbind/folder/v1", []byte(g.terms.Instance))[:authz.FolderSize]}
	g.charger = &charger{
		store: g.store, chain: chain, key: g.opts.Key, log: g.opts.Log, counter: &g.counter,
		sending: make(chan struct{}, maxSending), active: map[client.ID]*activity{}, wake: make(chan struct{}, 1),
	}
	g.watcher = &watcher{Gateway: g}
	pool := rpc.NewHTTPClient()
	for _, address := range g.opts.Chain.Nodes {
		node, err := rpc.NewNode(address, pool)
		if err != nil {
			return err
		}
		g.watcher.nodes = append(g.watcher.nodes, node)
	}
	if err := g.charger.resume(); err != nil {
		return fmt.Errorf("reading the uses that await a charge: %w", err)
	}
	return nil
}

// Settle closes the tabs, and waits until each closed use has its verdict, or the
// context ends. Run must be running. It logs the counts, and returns how many are
// left for the next start.
func (g *Gateway) Settle(ctx context.Context) int {
	for _, t := range g.tabs.all() {
		t.close("the gateway is stopping")
	}
	tick := time.NewTicker(firstRetry)
	defer tick.Stop()
	for g.Counts().Closing > 0 && ctx.Err() == nil {
		<-tick.C
	}
	if n := g.Counts(); g.self != nil {
		g.opts.Log.Info("metered since the start", "calls", n.Calls, "without_usage", n.Unreported, "without_answer", n.Unknown,
			"abandoned", n.Abandoned, "charges", n.Charges, "refused_charges", n.RefusedCharges, "cost", n.Cost, "overage", n.Overage)
	}
	return g.Counts().Closing
}

// prune keeps a record for as long as its answer may be asked for.
func (g *Gateway) prune() {
	var err error
	if g.opts.RecordAge > 0 {
		err = g.store.Drop(time.Now().Add(-g.opts.RecordAge).UnixMilli())
	}
	if g.self != nil {
		err = errors.Join(err, g.store.Prune(time.Now().Add(-g.opts.UseAge).Add(-g.opts.AnswerAge).UnixMilli()))
	}
	if err != nil {
		g.opts.Log.Error("could not drop old records", "reason", err.Error())
	}
}

func (g *Gateway) tooOld(a Account) bool {
	return time.Since(time.UnixMilli(a.SinceMs)) > g.opts.UseAge
}

func (g *Gateway) ageLimit() string {
	return fmt.Sprintf("it is older than the gateway's limit of %s", g.opts.UseAge)
}

// price finds a request's maximum. A route that the meter cannot read has its listed cost.
func (g *Gateway) price(request string, header http.Header, body []byte) (*meter.Call, error) {
	method, target, _ := strings.Cut(request, " ")
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, errors.New("the request is not a method and a path")
	}
	call, err := g.opts.Meter.Begin(method, u, header, body)
	if errors.Is(err, llmapi.ErrUnknownRoute) {
		call = g.opts.Meter.Fixed(body)
	} else if err != nil || g.opts.Meter.API() != nil {
		return call, err
	}
	if call.Maximum = listedCost(g.opts.Costs, request); call.Maximum == 0 {
		return nil, fmt.Errorf("the meter does not know what %.200q costs: check the path, or have the gateway's operator give it a --cost", request)
	}
	return call, nil
}

// quote completes the terms by pricing a body that names the model and asks for nothing else.
func (g *Gateway) quote(terms *gatewayapi.Terms, request, model string) {
	m := &gatewayapi.Meter{Gateway: hex.EncodeToString(g.self.Gateway), Folder: hex.EncodeToString(g.self.Folder), MaxAgeMs: g.opts.UseAge.Milliseconds()}
	terms.Format, terms.Meter, terms.Cost = gatewayapi.MeteredFormat, m, 0
	if api := g.opts.Meter.API(); api != nil {
		m.API = api.Name
	}
	if g.opts.MaxTab > 0 {
		m.Tabs = &gatewayapi.Tabs{MaxAmount: g.opts.MaxTab, MaxAgeMs: min(g.opts.TabAge, g.opts.UseAge).Milliseconds(), IdleMs: g.opts.TabIdle.Milliseconds()}
	}
	body, _ := json.Marshal(map[string]string{"model": model}) // any string encodes
	switch call, err := g.price(request, nil, body); {
	case err != nil:
		m.Refusal = err.Error()
	case call.Demand.Route == llmapi.Unknown || call.Demand.Route == llmapi.Free:
		terms.Cost = call.Maximum
	default:
		m.Model, m.Rates = call.Demand.Model, &call.Rates
	}
}

// A meteredCall is the meter's part of an exchange.
type meteredCall struct {
	*meter.Call
	// answer is nil until the upstream gives one.
	answer *meter.Answer
	// cost is the maximum, until the answer has ended.
	cost uint64
}

func (x *exchange) dispatchMetered(body []byte) *problem {
	call, err := x.price(x.use.request, x.r.Header, body)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	if p := x.book.cover(call.Maximum); p != nil {
		return p
	}
	x.metered = &meteredCall{Call: call, cost: call.Maximum}
	return x.dispatch(call.Body)
}

// measure puts the meter on an answer, and tells the agent the cost now if that
// delays nothing that it could use. It returns the body if it has read all of it.
func (x *exchange) measure(res *http.Response) (whole []byte) {
	raw, sized := res.Body, res.ContentLength >= 0
	x.metered.answer = x.metered.Watch(res)
	kind, _, _ := mime.ParseMediaType(res.Header.Get("Content-Type")) // any other is no JSON
	// Other APIs may stream one object after another.
	single := kind == "application/json" && (sized || x.opts.Meter.API() != nil)
	if x.use.account == nil {
		return nil
	}
	unread := res.Body == raw
	if !unread && single {
		whole = readAhead(res)
	}
	if unread || whole != nil {
		x.w.Header().Set(gatewayapi.CostHeader, costText(x.metered.answer.Charge().Cost))
	}
	return whole
}

func costText(cost uint64) string { return strconv.FormatUint(min(cost, authz.MaxAmount), 10) }

// readAhead returns a body if it has read all of it, and leaves it to be read
// again. It stops at once if that is no JSON object, as Gemini's streamed array is not.
func readAhead(res *http.Response) []byte {
	var read bytes.Buffer
	_, err := io.CopyN(&read, res.Body, 1)
	if read.String() == "{" {
		_, err = io.CopyN(&read, res.Body, maxReadAhead)
	}
	// The meter's reader repeats its last error.
	res.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(&read, res.Body), res.Body}
	if !errors.Is(err, io.EOF) {
		return nil
	}
	return read.Bytes()
}

// settleCost takes the meter's last word.
func (x *exchange) settleCost() {
	m := x.metered
	if m.answer == nil {
		x.counter.add(func(n *Counts) { n.Unknown++ })
		return
	}
	charge := m.answer.Charge()
	if m.cost = min(charge.Cost, authz.MaxAmount); charge.Assumed() {
		x.counter.add(func(n *Counts) { n.Unreported++ })
		x.log.Warn("a call costs its maximum, as its usage is not known", "cost", m.cost, "basis", string(charge.Basis), "reason", charge.Reason, "so_far", x.Counts().Unreported)
	}
}
