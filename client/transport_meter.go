package client

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// CallCost returns what a gateway with a meter says that it will charge for a call.
// That is known at once for a JSON answer or a stored one, and for a stream once its
// body has been read to the end. Client.Fate proves the charge itself.
func CallCost(res *http.Response) (cost uint64, known bool) {
	cost, err := strconv.ParseUint(gatewayapi.CostOf(res), 10, 64)
	return cost, err == nil
}

// price leaves in the terms' Cost the most that a metered request should cost. One
// without a price goes on, as it may have a stored answer.
func (c *call) price(ctx context.Context) *CallError {
	if c.terms.Meter == nil {
		return nil
	}
	demand, err := c.terms.Meter.Demand(c.request, c.header, c.body)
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
		c.unpriced = errors.New(gatewayapi.PlainText(m.Refusal))
	case err == nil && m.Rates != nil:
		c.terms.Cost, c.unpriced = m.Rates.Maximum(demand)
	}
	return nil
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
