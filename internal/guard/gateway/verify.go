package gateway

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// maxFactBytes is several times the length of a settlement.
const maxFactBytes = 2048

// A use has been proved, and is presented by its agent for a request that its
// action allows. Its binding is checked once the body has been read.
type use struct {
	id client.ID
	// call is its number on a tab, or 0. Such a use has no amount, height, action or owner.
	call          uint64
	height        int64
	action, owner string
	agent         string
	amount        uint64
	request       string
	salt, binding []byte
	// account is nil unless this gateway is to charge the use.
	account *Account
}

func (u *use) key() Key {
	if u.account != nil {
		return Key{u.id, u.account.SinceMs, u.call}
	}
	return Key{Use: u.id}
}

// idempotencyKey is the same for every copy of a call, and for no other call.
func (u *use) idempotencyKey() string {
	if u.call == 0 {
		return u.id.String()
	}
	return u.id.String() + "-" + strconv.FormatUint(u.call, 10)
}

// verify judges all but the body. It returns the use also with a problem, once that
// is known to be meant for this gateway, and to come from its agent.
func (g *Gateway) verify(r *http.Request) (*use, *problem) {
	request, err := gatewayapi.Describe(r.Method, r.URL, r.Header)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, err)
	}
	u, p := g.verifyPass(r)
	if p != nil {
		return u, p
	}
	u.request = request
	if err := gatewayapi.CheckAction(u.action, request); err != nil {
		return u, refuse(http.StatusForbidden, err)
	}
	return u, nil
}

// verifyPass is the part of verify that holds for any request.
func (g *Gateway) verifyPass(r *http.Request) (*use, *problem) {
	pass, err := gatewayapi.ReadPass(r.Header)
	if err != nil {
		return nil, refuse(http.StatusForbidden, err)
	}
	fact, err := g.provenUse(r.Context(), pass)
	if errors.Is(err, proof.ErrUntrusted) {
		// The nodes may be behind or down, so this is not final.
		return nil, unavailable("the receipt is signed by a validator set that the gateway cannot link to one that it trusts", nil)
	}
	if errors.Is(err, proof.ErrUnconfirmed) {
		return nil, unavailable("the gateway cannot take this early confirmation: send the receipt under a header", nil)
	}
	if err == nil {
		err = g.checkSigner(fact, pass)
	}
	if err != nil {
		return nil, refuse(http.StatusForbidden, err)
	}
	s := fact.GetSettlement()
	u := &use{
		id: client.ID(fact.Tx), height: fact.Height, agent: hex.EncodeToString(s.Holder.Agent), amount: s.Amount,
		action: string(pass.Action), owner: hex.EncodeToString(s.Owner), salt: pass.ActionSalt, binding: s.Binding, account: accountOf(fact),
	}
	if p := g.checkMeter(u, s); p != nil {
		return nil, p
	}
	if err := g.entitled(s, pass); err != nil {
		return u, refuse(http.StatusForbidden, err)
	}
	return u, nil
}

func (g *Gateway) provenUse(ctx context.Context, pass *gatewayapi.Pass) (*pb.Fact, error) {
	fact := new(pb.Fact)
	if len(pass.Fact) > maxFactBytes || wire.Decode(pass.Fact, fact) != nil || authz.Outcome(fact.GetSettlement().GetOutcome()) != authz.Used ||
		len(fact.Tx) != len(client.ID{}) || len(fact.GetSettlement().GetHolder().GetAgent()) != ed25519.PublicKeySize {
		return nil, errors.New("the receipt is not of a use")
	}
	p, err := proof.Decode(pass.Proof)
	if err == nil && len(p.Confirmations) > 0 {
		err = g.checkEarly(p, authz.Key(fact), pass.Fact)
	} else if err == nil {
		err = g.trust.Check(ctx, p, authz.Key(fact), pass.Fact)
	}
	if err != nil {
		return nil, fmt.Errorf("the receipt does not verify: %w", err)
	}
	return fact, nil
}

// checkEarly never waits for a node, which a stranger could otherwise make it do.
// An agent whose proof it cannot take waits for the header instead.
func (g *Gateway) checkEarly(p *pb.Proof, key string, fact []byte) error {
	if g.keeper == nil {
		return proof.ErrUnconfirmed
	}
	set, _ := g.keeper.Known(p.Confirmations[0].Sequence)
	if set == nil {
		return proof.ErrUnconfirmed
	}
	return proof.CheckEarly(g.terms.ChainID, p, key, fact, set)
}

func (g *Gateway) checkSigner(fact *pb.Fact, pass *gatewayapi.Pass) error {
	s := fact.GetSettlement()
	if !ed25519.Verify(s.Holder.Agent, gatewayapi.Signed(g.terms.ChainID, fact.Tx, s.Binding), pass.Signature) {
		return errors.New("the request is not signed by the agent of the use")
	}
	return nil
}

// checkMeter never calls a use refused that was dispatched before the meter changed.
func (g *Gateway) checkMeter(u *use, s *pb.Settlement) *problem {
	foreign := gatewayapi.CheckMeter("use", s.GetMetering().GetMeter(), g.self)
	if foreign == nil {
		return nil
	}
	switch _, found, err := g.store.Record(u.key()); {
	case err != nil:
		return unreadable(err)
	case found:
		return unknown("the gateway has changed its meter since it took this use", nil)
	}
	return refuse(http.StatusForbidden, foreign)
}

func (g *Gateway) entitled(s *pb.Settlement, pass *gatewayapi.Pass) error {
	switch {
	case s.Holder.Policy != g.terms.Policy:
		return fmt.Errorf("the use is under policy %q, and this gateway guards %q", s.Holder.Policy, g.terms.Policy)
	case !bytes.Equal(witness.ActionID(pass.ActionSalt, string(pass.Action)), s.Holder.Action):
		return errors.New("the action's text and salt are not those of the use")
	}
	return g.terms.CheckOwner(hex.EncodeToString(s.Owner))
}

// readBody copies the body, and fails unless the use is bound to this very request.
func (x *exchange) readBody(to io.Writer) *problem {
	// The wait for the turn may have used up the server's deadline.
	_ = http.NewResponseController(x.w).SetReadDeadline(time.Now().Add(agentPatience)) // the read fails if this does
	sum := sha256.New()
	_, err := io.Copy(to, io.TeeReader(http.MaxBytesReader(x.w, x.r.Body, x.opts.MaxBodyBytes), sum))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return refuse(http.StatusRequestEntityTooLarge, fmt.Errorf("the body is over the limit of %d bytes", x.opts.MaxBodyBytes))
	}
	if err != nil {
		return unavailable("the body did not arrive whole", nil)
	}
	_ = http.NewResponseController(x.w).SetReadDeadline(time.Time{}) // the peer may be gone
	if !bytes.Equal(x.terms.Binding(x.use.salt, x.use.request, x.r.Header, [sha256.Size]byte(sum.Sum(nil))), x.use.binding) {
		return refuse(http.StatusForbidden, errors.New("the use is bound to another request, or to another gateway"))
	}
	return nil
}
