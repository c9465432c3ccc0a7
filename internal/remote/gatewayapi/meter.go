package gatewayapi

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Meter is the part of the terms that a gateway with a meter adds.
type Meter struct {
	// Gateway and Folder, in hex, are what a use must name.
	Gateway string `json:"gateway"`
	Folder  string `json:"folder"`
	// MaxAgeMs is how old a use may be at its dispatch.
	MaxAgeMs int64 `json:"max_age_ms"`
	// API is the name of an llmapi.API, if the gateway counts tokens. Rates are then
	// those of Model, which the request's path or the query for the terms has named.
	API   string        `json:"api,omitzero"`
	Model string        `json:"model,omitzero"`
	Rates *llmapi.Rates `json:"rates,omitzero"`
	// Refusal says why the request has no price, with that model.
	Refusal string `json:"refusal,omitzero"`
	// Tabs is nil if the gateway opens none.
	Tabs *Tabs `json:"tabs,omitzero"`
}

// Named returns what a use must name: nil without a meter, or for a malformed one.
func (m *Meter) Named() *pb.Meter {
	if m == nil {
		return nil
	}
	gateway, badKey := hex.DecodeString(m.Gateway)
	folder, badFolder := hex.DecodeString(m.Folder)
	if badKey != nil || badFolder != nil || len(gateway) != ed25519.PublicKeySize || len(folder) != authz.FolderSize {
		return nil
	}
	return &pb.Meter{Gateway: gateway, Folder: folder}
}

// Demand reads a request as the gateway will. It returns llmapi.ErrUnknownRoute for any
// request whose maximum is fixed.
func (m *Meter) Demand(request string, h http.Header, body []byte) (llmapi.Demand, error) {
	if m.API == "" {
		return llmapi.Demand{}, llmapi.ErrUnknownRoute
	}
	api, err := llmapi.Named(m.API)
	if err != nil {
		return llmapi.Demand{}, fmt.Errorf("this version does not know the gateway's meter, %.40q", m.API)
	}
	method, target, _ := strings.Cut(request, " ")
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return llmapi.Demand{}, err
	}
	demand, err := api.Demand(method, u.Path, body)
	if coding := h.Get("Content-Encoding"); err == nil && coding != "" && !strings.EqualFold(coding, "identity") {
		err = errors.New("the request cannot be metered: it has a Content-Encoding; send its body plain")
	}
	return demand, err
}

// Valid reports whether terms are such as a gateway states.
func (t Terms) Valid() bool {
	if t.Instance == "" || t.Cost > authz.MaxAmount {
		return false
	}
	return (t.Format == Format && t.Meter == nil && t.Cost > 0) || (t.Format == MeteredFormat && t.Meter.Named() != nil)
}

// CheckMeter refuses a use or a reservation that does not name a gateway's own
// meter. Either may be nil. A use that one gateway served and another closed would
// be charged nothing.
func CheckMeter(what string, named, own *pb.Meter) error {
	switch {
	case named == nil && own == nil:
		return nil
	case own == nil:
		return fmt.Errorf("the %s names a gateway to charge it, and this one has no meter", what)
	case named == nil:
		return fmt.Errorf("the %s names no gateway to charge it, and this one has a meter", what)
	case !bytes.Equal(named.Gateway, own.Gateway):
		return fmt.Errorf("the %s names the gateway key %x, and this gateway has %x", what, named.Gateway, own.Gateway)
	case !bytes.Equal(named.Folder, own.Folder):
		return fmt.Errorf("the %s names this gateway's key with another data folder", what)
	}
	return nil
}
