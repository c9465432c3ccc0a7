package up

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// The stand-in's prices for any model, in dollars for a million tokens. Its answers are
// short, so a request that sets no bound need not tie up much.
const (
	standInInput, standInOutput = 2, 10
	standInMaxOutput            = 256
)

// vendors has the meters for hosts that do not speak OpenAI's API.
var vendors = map[string]*llmapi.API{"api.anthropic.com": llmapi.Anthropic, "generativelanguage.googleapis.com": llmapi.Gemini}

// configure finds what is wrong with the options or the file, before anything runs.
func (s *Stack) configure() error {
	text, err := userfile.Read(s.opts.Path, policyfile.MaxFileBytes)
	if err != nil {
		return &InputError{Err: err}
	}
	file, err := s.home.Complete(s.opts.Path, text, s.setMeter)
	if err != nil {
		if _, named := errors.AsType[*InputError](err); !named {
			err = &InputError{Err: err}
		}
		return err
	}
	held, err := s.home.Held(file.Gateways)
	if err != nil {
		return err
	}
	if len(held) == 0 {
		return &InputError{fmt.Errorf("%s lists no gateway whose key is in this home", s.opts.Path), `add a name with no key under "gateways", or leave that section out`}
	}
	g := &s.opts.Gateway
	s.Policy, g.Policy, g.ID, g.Log = file.Name, file.Name, gatewayID, s.opts.Log
	g.Key = held[slices.Min(slices.Collect(maps.Keys(held)))].Private
	// The stand-in has no port yet.
	g.Upstream = cmp.Or(s.Upstream, "http://127.0.0.1")
	if err := g.Validate(); err != nil {
		return &InputError{Err: err}
	}
	s.owner, err = s.home.Ensure(homekeys.Owner)
	return err
}

func (s *Stack) setMeter(file *policyfile.File) error {
	g, m := &s.opts.Gateway, s.opts.Meter
	if u, err := url.Parse(g.Upstream); err == nil && m.Kind == "" {
		m.Kind = cmp.Or(vendors[u.Hostname()], llmapi.OpenAI).Name
	}
	m.Kind, m.Upstream, m.Log = cmp.Or(m.Kind, llmapi.OpenAI.Name), g.Upstream, s.opts.Log
	api, _ := llmapi.Named(m.Kind) // meter.New explains a wrong name
	switch s.Upstream = g.Upstream; {
	case g.Upstream != "" && api == llmapi.OpenAI:
		// Such a server is mostly known by the URL that its SDKs take, which add no /v1.
		s.Upstream = strings.TrimSuffix(strings.TrimSuffix(g.Upstream, "/"), "/v1")
	case g.Upstream != "":
	case g.CredentialFile != "" || g.CredentialHeader != "":
		return &InputError{errors.New("a credential needs --upstream"), "the stand-in API needs none"}
	case api == nil:
		return &InputError{fmt.Errorf("the stand-in API cannot serve the meter %.80q", m.Kind), "choose openai, anthropic or gemini, or give --upstream"}
	default:
		g.Credential, m.MaxOutput = rand.Text(), cmp.Or(m.MaxOutput, standInMaxOutput)
		if m.Prices == "" && inDollars(file) != nil {
			m.Flat = &llmapi.Rates{Dollars: true, Bands: []llmapi.Band{{PerToken: map[llmapi.Kind]llmapi.Decimal{
				llmapi.Input: llmapi.Whole(standInInput), llmapi.Output: llmapi.Whole(standInOutput),
			}}}}
		}
	}
	if err := g.SetMeter(m); err != nil {
		return err
	}
	switch s.opts.Meter = m; {
	case m.Flat != nil:
		s.Unit = fmt.Sprintf("made-up dollars: $%d for a million tokens in, and $%d for a million out", standInInput, standInOutput)
	case m.Prices != "":
		s.Unit = "dollars, at the prices in " + m.Prices
	case api != nil:
		s.Unit = "tokens"
	default:
		s.Unit = "what the meter " + m.Kind + " says"
	}
	return s.checkUnit(file)
}

func inDollars(file *policyfile.File) *policyfile.Resource {
	if i := slices.IndexFunc(file.Resources, func(r policyfile.Resource) bool { return r.Dollars }); i >= 0 {
		return &file.Resources[i]
	}
	return nil
}

// checkUnit keeps $5 from meaning five million tokens. A fixed cost is in whatever unit
// its owner wrote.
func (s *Stack) checkUnit(file *policyfile.File) error {
	r, m := inDollars(file), s.opts.Gateway.Meter
	if r == nil || m.Dollars() || s.opts.Meter.Kind == "fixed" {
		return nil
	}
	remedy := "give --prices FILE, such as LiteLLM's model_prices_and_context_window.json, or write the capacity in tokens"
	switch {
	case m.API() == nil:
		remedy = "add :usd to the meter, or write the capacity as a plain number"
	case s.Upstream == "":
		remedy = "start again, and the stand-in API will have prices"
	}
	return &InputError{Err: fmt.Errorf("%s gives %q a capacity of %s, but the gateway counts %s: %s", s.opts.Path, r.Name, r.Amount(r.Capacity), s.Unit, remedy)}
}

// parse reads an edit, and refuses one that the running gateway could not serve.
func (s *Stack) parse(path string, text []byte) (*policyfile.File, error) {
	self := ed25519.PublicKey(s.opts.Gateway.Key[ed25519.SeedSize:])
	return s.home.Complete(path, text, func(file *policyfile.File) error {
		if file.Name != s.Policy {
			return fmt.Errorf("%s renames policy %q to %q: start again for that", path, s.Policy, file.Name)
		}
		for _, key := range file.Gateways {
			if key.Equal(self) {
				return s.checkUnit(file)
			}
		}
		return fmt.Errorf("%s no longer lists the running gateway's key, %x: list it, or start again", path, self)
	})
}
