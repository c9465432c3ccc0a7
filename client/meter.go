package client

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Meter is one of a policy's gateways. The zero value is none.
type Meter struct {
	// Gateway is its public key, and Folder stands for its data folder.
	Gateway [32]byte
	Folder  [16]byte
}

func (m Meter) message() *pb.Meter {
	if m == (Meter{}) {
		return nil
	}
	return &pb.Meter{Gateway: m.Gateway[:], Folder: m.Folder[:]}
}

// Meter asks the transport's Gateway what a reserve must name, if a later call there
// is to use it. That is the zero Meter for a gateway that does not meter.
func (t *Transport) Meter(ctx context.Context) (Meter, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(t.Gateway, "/")+"/", nil)
	if err != nil {
		return Meter{}, fmt.Errorf("the gateway's address is %w", ErrBadURL)
	}
	c := &call{Transport: t, req: req}
	if err := c.describe(); err != nil {
		return Meter{}, err
	}
	if err := c.askTerms(ctx); err != nil {
		return Meter{}, fmt.Errorf("asking the gateway for its terms: %w", err)
	}
	if err := c.checkTerms(); err != nil {
		return Meter{}, err
	}
	return c.meter(), nil
}
