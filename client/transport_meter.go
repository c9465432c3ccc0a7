package client

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// CallCost returns what a gateway with a meter says that it will charge for a call.
// That is known at once for a JSON answer or a stored one, and for a stream once its
// body has been read to the end. Client.Fate proves the charge itself.
func CallCost(res *http.Response) (cost uint64, known bool) {
	text := res.Header.Get(gatewayapi.CostHeader)
	if text == "" {
		text = res.Trailer.Get(gatewayapi.CostHeader)
	}
	cost, err := strconv.ParseUint(text, 10, 64)
	return cost, err == nil
}

// passCost gives the caller's answer the cost from the one that completed it.
func (d *delivery) passCost() {
	if cost, known := CallCost(d.latest); known {
		d.first.Trailer = http.Header{gatewayapi.CostHeader: {strconv.FormatUint(cost, 10)}}
	}
}

// price leaves in the terms' Cost the most that a metered request should cost. One
// without a price goes on, as it may have a stored answer.
func (c *call) price(ctx context.Context) *CallError {
	if c.terms.Meter == nil {
		return nil
	}
	demand, err := c.demand()
	if m := c.terms.Meter; err == nil && m.Model != demand.Model && (m.Rates == nil || m.Rates.Dollars) {
		ctx, cancel := context.WithTimeout(ctx, c.Client.timeout)
		defer cancel()
		if err := c.askTermsAt(ctx, c.bases[0], demand.Model); err != nil {
			return unspent(fmt.Errorf("asking the gateway for the model's rates: %w", err))
		}
		if err := c.checkTerms(); err != nil {
			return refusal(err)
		}
	}
	switch m := c.terms.Meter; {
	case m == nil:
	case err != nil && !errors.Is(err, llmapi.ErrUnknownRoute):
		c.unpriced = err
	case m.Refusal != "":
		c.unpriced = errors.New(plainText(m.Refusal))
	case err == nil && m.Rates != nil:
		c.terms.Cost, c.unpriced = m.Rates.Maximum(demand)
	}
	return nil
}

// demand returns ErrUnknownRoute for any request whose maximum is fixed.
func (c *call) demand() (llmapi.Demand, error) {
	if c.terms.Meter.API == "" {
		return llmapi.Demand{}, llmapi.ErrUnknownRoute
	}
	api, err := llmapi.Named(c.terms.Meter.API)
	if err != nil {
		return llmapi.Demand{}, fmt.Errorf("this version does not know the gateway's meter, %.40q", c.terms.Meter.API)
	}
	method, target, _ := strings.Cut(c.request, " ")
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return llmapi.Demand{}, err
	}
	demand, err := api.Demand(method, u.Path, c.body)
	if coding := c.header.Get("Content-Encoding"); err == nil && coding != "" && !strings.EqualFold(coding, "identity") {
		err = errors.New("the request cannot be metered: it has a Content-Encoding; send its body plain")
	}
	return demand, err
}

func (c *call) meter() Meter {
	named := c.terms.Meter.Named()
	if named == nil {
		return Meter{}
	}
	return Meter{[32]byte(named.Gateway), [16]byte(named.Folder)}
}

// checkMeter refuses a reservation whose use the gateway would.
func (c *call) checkMeter(reservation *Receipt) error {
	fact := new(pb.Fact)
	encoded, err := base64.StdEncoding.DecodeString(reservation.Fact)
	if err = errors.Join(err, wire.Decode(encoded, fact)); err != nil {
		return err
	}
	if err := gatewayapi.CheckMeter("reservation", fact.GetReservation().GetMetering().GetMeter(), c.terms.Meter.Named()); err != nil {
		return fmt.Errorf("%w: let the call make its own", err)
	}
	return nil
}
