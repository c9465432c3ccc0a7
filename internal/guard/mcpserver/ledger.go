package mcpserver

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// totalsWithin is how long a result waits for totals that include its command.
const totalsWithin = 2 * time.Second

// Named is how the model picks a grant.
type Named struct {
	Resource string `json:"resource,omitempty" jsonschema:"the resource's name"`
	Action   string `json:"action,omitempty" jsonschema:"needed only if the agent has several actions on the resource"`
	Policy   string `json:"policy,omitempty" jsonschema:"needed only if several policies have the resource"`
}

func (n Named) permission() permission { return permission{n.Policy, n.Resource, n.Action} }

type reserveInput struct {
	Named
	Amount  *uint64 `json:"amount,omitempty" jsonschema:"how much of a budget; 1 if left out"`
	Use     bool    `json:"use,omitempty" jsonschema:"also spend it in the same step, without calling any API"`
	Gateway string  `json:"gateway,omitempty" jsonschema:"the gateway of the later call, which then charges only what that really costs; a gateway that meters takes no reservation without this"`
}

// amount is 0 if the model gave none.
func (s *server) amount(given *uint64) (uint64, error) {
	switch {
	case given == nil:
		return 0, nil
	case *given == 0 || *given > maxAmount:
		return 0, invalidf("amount is not between 1 and %d", uint64(maxAmount))
	case s.MaxCost != 0 && *given > s.MaxCost:
		return 0, &stop{overLimit, fmt.Sprintf("the amount %d is over this server's limit of %d", *given, s.MaxCost)}
	}
	return *given, nil
}

func (s *server) reserve(ctx context.Context, in reserveInput) (Result, error) {
	amount, err := s.amount(in.Amount)
	if err != nil {
		return Result{}, err
	}
	return s.once(ctx, spending{tool: "reserve", arguments: encoded(in), run: func() (Result, error) {
		return s.do(ctx, client.Reserve, in.Named, in.Gateway, client.Request{Amount: amount, Use: in.Use})
	}})
}

type reservationInput struct {
	Named
	Reservation string `json:"reservation,omitempty" jsonschema:"its id; if left out, the open one that is first to lapse, then the oldest"`
}

func (s *server) use(ctx context.Context, in reservationInput) (Result, error) {
	return s.end(ctx, "use", client.Use, in)
}

func (s *server) release(ctx context.Context, in reservationInput) (Result, error) {
	return s.end(ctx, "release", client.Release, in)
}

func (s *server) end(ctx context.Context, tool string, kind client.Kind, in reservationInput) (Result, error) {
	id, err := parseID("reservation", in.Reservation)
	if err != nil {
		return Result{}, err
	}
	return s.once(ctx, spending{tool: tool, arguments: encoded(in), run: func() (Result, error) {
		return s.do(ctx, kind, in.Named, "", client.Request{Reservation: id})
	}})
}

func (s *server) do(ctx context.Context, kind client.Kind, named Named, gateway string, r client.Request) (Result, error) {
	g, err := s.find(ctx, named.permission(), r.Amount, kind != client.Reserve)
	if err != nil {
		return Result{}, err
	}
	if g.OneShot() && r.Amount > 1 {
		return Result{}, invalidf("%q is a one-shot resource, so it takes no amount", g.Resource)
	}
	r.Key, r.Grant = s.Key, g.Grant
	if gateway != "" {
		at, err := s.gateway(gateway)
		if err != nil {
			return Result{}, err
		}
		if r.Meter, err = (&client.Transport{Client: s.Client, Key: s.Key, Grant: g.Grant, Gateway: at.base}).Meter(ctx); err != nil {
			return Result{}, err
		}
	}
	result, err := s.Client.Do(ctx, kind, r)
	if err != nil {
		return Result{}, err
	}
	if result.Repeat {
		return s.withGrant(ctx, s.settled(ctx, result), g, result), nil
	}
	return s.withGrant(ctx, s.report(result), g, result), nil
}

// withGrant adds the names, and a budget's totals if the nodes give them soon.
func (s *server) withGrant(ctx context.Context, out Result, used held, r client.Result) Result {
	g := s.keep(used, r.Grant)
	out.Resource, out.Action = g.Resource, g.Action
	if g.OneShot() || !r.Proven {
		return out
	}
	ctx, cancel := context.WithTimeout(ctx, totalsWithin)
	defer cancel()
	for {
		levels, height, err := s.Client.Levels(ctx, g)
		if err == nil && height >= r.Height {
			out.Budget = budgetOf(g, levels)
			return out
		}
		select {
		case <-ctx.Done():
			return out
		case <-time.After(20 * time.Millisecond):
		}
	}
}

type settleInput struct {
	Tx     string `json:"tx" jsonschema:"from the result that was unknown or busy"`
	Signed string `json:"signed,omitempty" jsonschema:"from the same result; needed only after this server restarts"`
}

func (s *server) settle(ctx context.Context, in settleInput) (Result, error) {
	id, err := parseID("tx", cmp.Or(in.Tx, "none"))
	if err != nil {
		return Result{}, err
	}
	known, _ := s.unsettled.Get(id)
	if known == "" && in.Signed == "" {
		return s.lookup(ctx, id), nil
	}
	tx, err := base64.StdEncoding.DecodeString(cmp.Or(known, in.Signed))
	if command, malformed := authz.Parse(tx); err != nil || malformed != nil || client.ID(command.ID) != id {
		return Result{}, invalidf("signed is not the command with this tx: copy both exactly")
	}
	result, err := s.Client.Submit(ctx, tx)
	if err != nil {
		return Result{}, invalidf("%v", err)
	}
	return s.settled(ctx, result), nil
}

// settled reports an earlier command. For a reserve, what matters is how its reservation stands now.
func (s *server) settled(ctx context.Context, r client.Result) Result {
	now, err := s.Client.Fate(ctx, r)
	out := s.report(now)
	if now.Outcome == authz.Used && r.Outcome == authz.Reserved {
		// A charge that cannot be looked up changes nothing that the model must do.
		if charge, _ := s.Client.Fate(ctx, now); charge.Outcome == authz.Charged {
			out.Cost = &charge.Cost
		}
	} else if now.Outcome == authz.Charged && r.Outcome == authz.Used {
		cost := now.Cost
		now, out = r, s.report(r)
		out.Cost = &cost
	}
	switch out.Tx = idText(r.Tx); {
	case err != nil && r.Outcome == authz.Reserved:
		out.Reason, out.Next = err.Error(), `The reserve succeeded, and its reservation may have been used since. Ask "status" again.`
	case now.Outcome != r.Outcome:
		out.Reason = fmt.Sprintf("the reserve succeeded, and its reservation is now %s", now.Outcome)
	}
	if now.Outcome == authz.Used && now.Receipt.Binding != (client.ID{}) {
		out.Resume, out.Next = idText(now.Tx), `The use is on the ledger, for one API request. To get its answer, repeat that "call" with this resume, which spends nothing more.`
	}
	if out.Spent != spentUnknown && out.Resume != out.Tx {
		s.attempts.forget(out.Tx)
	}
	return out
}

func (s *server) lookup(ctx context.Context, id client.ID) Result {
	r := s.Client.Lookup(ctx, id)
	r.Repeat = true
	out := s.settled(ctx, r)
	if r.Outcome == authz.Unknown && !s.unsettled.Contains(id) {
		out.Next = `If an earlier result has "signed" for this tx, give both to "settle". If it was a refusal, that stands. Otherwise ask again later, and make no new command.`
	}
	return out
}

type statusInput struct {
	Named
	Tx string `json:"tx,omitempty" jsonschema:"a command's id, in place of a resource"`
}

func (s *server) status(ctx context.Context, in statusInput) (Result, error) {
	if id, err := parseID("tx", in.Tx); err != nil {
		return Result{}, err
	} else if in.Tx != "" {
		return s.lookup(ctx, id), nil
	}
	g, err := s.find(ctx, in.permission(), 0, true)
	if err != nil {
		return Result{}, err
	}
	status, err := s.Client.Status(ctx, g.Grant)
	if err != nil {
		return Result{}, err
	}
	renewable := s.askForRoom(ctx, g.Grant, &status)
	out := Result{Outcome: status.State, Spent: spentNo, Reason: status.Reason, Resource: g.Resource, Action: g.Action, Yours: &Yours{Open: []string{}}}
	if out.Cost = status.Cost; status.Levels != nil {
		out.Budget = budgetOf(g.Grant, status.Levels)
	} else if !g.OneShot() {
		out.Budget = budgetOf(g.Grant, []client.Level{{Resource: g.Resource, Held: status.Held, Used: status.Used, Ceiling: status.Ceiling}})
	}
	out.Yours.Lapses = map[string]string{}
	for _, hold := range status.Holds {
		if hold.Overdue {
			out.Yours.Overdue = append(out.Yours.Overdue, hold.Reservation.String())
		} else {
			out.Yours.Lapses[hold.Reservation.String()] = hold.Deadline
		}
	}
	for _, id := range status.Open {
		if !slices.Contains(out.Yours.Overdue, id.String()) {
			out.Yours.Open = append(out.Yours.Open, id.String())
		}
	}
	if status.Receipt != nil {
		out.Yours.Latest, out.Yours.LatestTx = status.Outcome.String(), status.Receipt.Tx.String()
	}
	switch {
	case len(out.Yours.Open) > 0:
		out.Next = `Give an open reservation to "call" or "use", rather than reserve more.`
	case len(out.Yours.Overdue) > 0:
		out.Next = advice["expired"]
	case status.State == "used" && status.Outcome == authz.Used:
		out.Spent, out.Next = spentEarlier, `This agent has used the resource for good. If that was by "call", the very same call gets the stored answer.`
	case status.State == "used":
		out.Next = "Another agent or action has used the resource for good."
	case renewable && (status.Refusal == authz.StaleWitness || status.Refusal == authz.Exhausted):
		out.Next = `"reserve" or "call" will ask the authority for a newer grant, and may succeed.`
	case status.Refusal == authz.Exhausted && status.Full != nil:
		out.noRoom(status.Full)
	case status.Refusal != authz.Unknown:
		out.Next = advice[status.Refusal.String()]
	default:
		out.Next = `There is room now, though another agent may be first. Go on with "call" or "reserve".`
	}
	return out, nil
}
