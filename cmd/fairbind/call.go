package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// maxJSONAnswerBytes bounds the answer that --json holds in memory.
const maxJSONAnswerBytes = 64 << 20

type callFlags struct {
	transport             client.Transport
	opts                  client.CallOptions
	method, data, receipt string
	hasData, fail         bool
	header                http.Header
}

func (c *cli) callCommand() *cobra.Command {
	f := callFlags{header: http.Header{}, transport: client.Transport{ProxyHeader: http.Header{}, StrictHeaders: true}}
	command := &cobra.Command{
		Use:   "call [GRANT] --key NAME [-X METHOD] [--data BODY] URL",
		Short: "Reserve, use and call an API through its gateway",
		Long: `Reserve, use and call an API through its gateway, with a grant file or with
--authority and --policy. The answer's body goes to stdout.

Nothing is spent on a request that the gateway would refuse, or would strip of a
header. On a one-shot resource, the same call again gets the stored answer. On a budget
it spends again, unless --resume names the earlier use.

At a gateway with a meter, a call spends the most that it should cost, and the gateway
then gives back what it did not.`,
		Args: func(command *cobra.Command, args []string) error {
			switch t := f.transport; {
			case len(args) > 1 && (t.Policy != "" || t.Resource != ""):
				return errors.New("a grant file names its own policy and resource")
			case len(args) > 1:
				return takes("the grant file", "the URL")(command, args)
			case t.Authority == "" || t.Policy == "":
				return errors.New("call takes a grant file and a URL, or --authority, --policy and a URL")
			}
			return takes("the URL")(command, args)
		},
		RunE: c.action(func(ctx context.Context, args []string) error { return c.call(ctx, f, args) }),
	}
	flags := command.Flags()
	flags.StringVarP(&f.method, "request", "X", "", "the `method` (default GET, or POST with --data)")
	flags.FuncP("header", "H", "a `'Name: value'` for the API; refused if the gateway would drop it (repeatable)", addHeader(f.header))
	flags.Func("proxy-header", "a `'Name: value'` for a proxy in front of the gateway (repeatable)", addHeader(f.transport.ProxyHeader))
	flags.StringVar(&f.transport.Gateway, "gateway", "", "the gateway's own `URL`, such as https://example.com/guard (default: sought along the URL's path)")
	flags.FuncP("data", "d", "the `body`, or @FILE, or @- for stdin; sent byte for byte", func(text string) error {
		if f.hasData {
			return errors.New("a request has one body")
		}
		f.data, f.hasData = text, true
		return nil
	})
	flags.BoolVarP(&f.fail, "fail", "f", false, "exit with 1 if the upstream's status is 400 or more")
	flags.StringVar(&f.transport.Authority, "authority", "", "fetch or renew the grant at this `URL`")
	flags.StringVar(&f.transport.Policy, "policy", "", "the policy's `name`, if there is no grant file")
	flags.StringVar(&f.transport.Resource, "resource", "", "the resource's `name`, if several allow the request")
	amountFlag(command, &f.opts.Amount, "amount", "the `number` to spend (default: the cost that the gateway states, or the most that the request should cost)")
	amountFlag(command, &f.opts.MaxCost, "max-cost", "refuse to spend more than this `number`")
	idFlag(command, &f.opts.Reservation, "reservation", "use the reservation with this `id`, not a new one")
	idFlag(command, &f.opts.Resume, "resume", "send the request of the use with this `tx` again, and spend nothing")
	flags.StringVar(&f.receipt, "receipt", "", "write the receipt of the use to this `file`")
	command.MarkFlagsMutuallyExclusive("amount", "reservation")
	c.keyFlag(command, "agent's")
	c.chainFlags(command)
	return command
}

func (f callFlags) request(ctx context.Context, url string) (*http.Request, error) {
	method, body := http.MethodGet, io.Reader(nil)
	if f.hasData {
		method, body = http.MethodPost, strings.NewReader(f.data)
	}
	if f.data == "@-" {
		body = os.Stdin
	} else if path, ok := strings.CutPrefix(f.data, "@"); ok {
		path = expandHome(path)
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			return nil, fmt.Errorf("%s is a folder", path)
		}
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		body = file // the transport closes it
	}
	req, err := http.NewRequestWithContext(ctx, cmp.Or(strings.ToUpper(f.method), method), url, body)
	if err != nil {
		return nil, fmt.Errorf("cannot request %.200q: %w", address.Shown(url), address.Cause(err))
	}
	req.Header, req.Host = f.header, cmp.Or(f.header.Get("Host"), req.Host)
	return req, nil
}

// A callReport is what --json prints. A body that is not UTF-8 goes in Base64.
type callReport struct {
	client.Result
	Outcome string `json:"outcome"`
	Spent   bool   `json:"spent"`
	// Cost is what a gateway with a meter says that it will charge.
	Cost     *uint64     `json:"cost,omitzero"`
	Status   int         `json:"status,omitzero"`
	Replayed bool        `json:"replayed,omitzero"`
	Headers  http.Header `json:"headers,omitzero"`
	Body     *string     `json:"body,omitzero"`
	Base64   []byte      `json:"body_base64,omitzero"`
	Error    string      `json:"error,omitzero"`
	Hint     string      `json:"hint,omitzero"`
}

func (c *cli) call(ctx context.Context, f callFlags, args []string) (err error) {
	t := &f.transport
	if err := c.checkReceiptPath(f.receipt); err != nil {
		return err
	}
	if t.Key, err = c.key(); err != nil {
		return err
	}
	if t.Client, err = c.client(); err != nil {
		return err
	}
	if len(args) > 1 {
		if t.Grant, err = readGrant(args[0], t.Client); err != nil {
			return err
		}
	}
	req, err := f.request(ctx, args[len(args)-1])
	if err != nil {
		return badInput(err)
	}
	if f.header.Get("Content-Type") == "" && (strings.HasPrefix(f.data, "{") || strings.HasSuffix(f.data, ".json")) {
		c.warn("the body has no Content-Type, and most APIs want -H 'Content-Type: application/json'")
	}
	res, result, err := t.Call(req, f.opts)
	if t.Grant != nil {
		c.keepGrant(args[0], result.Grant)
	}
	report := callReport{Result: result, Outcome: result.Outcome.String(), Spent: result.Outcome == authz.Used}
	if err == nil {
		defer res.Body.Close()
		err = c.takeAnswer(res, &report)
	}
	if report.Spent {
		err = errors.Join(err, saveReceipt(f.receipt, result.Receipt))
	}
	if err == nil && f.fail && report.Status >= http.StatusBadRequest {
		err = fmt.Errorf("the upstream answers with status %d", report.Status)
	}
	if err == nil {
		return emit(c, report, "")
	}
	failure := callFailure(err, &report)
	if result.Outcome == authz.Exhausted && t.Grant != nil && t.Grant.Authority+t.Authority == "" {
		if failure.hint = higherCeiling; result.Full != nil && result.Full.Level > 0 {
			failure.hint += " and --parent-ceiling"
		}
	}
	report.Error, report.Hint = err.Error(), failure.hint
	return errors.Join(failure, emit(c, report, ""))
}

// takeCost reports the cost once, as soon as it is known.
func (c *cli) takeCost(res *http.Response, report *callReport) {
	cost, known := client.CallCost(res)
	if !known || report.Cost != nil {
		return
	}
	switch report.Cost = &cost; {
	case c.json:
	case cost > report.Amount:
		c.progress(fmt.Sprintf("cost %d, which is %d over the %d reserved", cost, cost-report.Amount, report.Amount))
	default:
		c.progress(fmt.Sprintf("cost %d, of %d reserved", cost, report.Amount))
	}
}

func (c *cli) takeAnswer(res *http.Response, report *callReport) error {
	defer c.takeCost(res, report)
	report.Status, report.Headers = res.StatusCode, res.Header
	report.Replayed = res.Header.Get(gatewayapi.OutcomeHeader) == gatewayapi.Replayed
	if !c.json {
		line := fmt.Sprintf("status %d, for use %s", res.StatusCode, report.Tx)
		if report.Replayed {
			line += " (the stored answer)"
		}
		c.progress(line)
		c.takeCost(res, report)
		_, err := io.Copy(c.stdout, res.Body)
		return err
	}
	body, err := io.ReadAll(io.LimitReader(res.Body, maxJSONAnswerBytes+1))
	switch {
	case len(body) > maxJSONAnswerBytes:
		return fmt.Errorf("the answer is over the limit of %d bytes for --json", maxJSONAnswerBytes)
	case utf8.Valid(body):
		report.Body = new(string(body))
	default:
		report.Base64 = body
	}
	return err
}

// callFailure picks the exit code, and the advice that spends nothing twice.
func callFailure(err error, report *callReport) *exitError {
	failure := &exitError{code: exitFailure, err: err}
	if report.Spent {
		failure.hint = fmt.Sprintf("the same command with --resume %s asks the gateway again, and spends nothing", report.Tx)
	}
	e, ok := errors.AsType[*client.CallError](err)
	if !ok {
		return failure
	}
	switch report.Outcome = e.Outcome; {
	case errors.Is(err, client.ErrBadURL) || errors.Is(err, client.ErrAmbiguous):
		failure.code = exitBadInput
	case e.Outcome != gatewayapi.Unknown:
		failure.code, failure.hint = exitRefused, cmp.Or(failure.hint, hints[report.Result.Outcome])
	case report.Tx != client.ID{}:
		failure.code = exitUnknown
	}
	// An amount of 1 may be a one-shot use, which stays good.
	if e.Outcome == gatewayapi.Refused && report.Spent && report.Receipt.Gateway != "" && report.Amount > 1 {
		failure.hint = "the gateway closes a metered use that it refuses, and charges nothing for a request that it did not forward"
	}
	if report.Signed != "" {
		failure.hint = fmt.Sprintf("a new call could spend twice: settle this one with \"fairbind submit %s\", then repeat it with --resume %s", report.Signed, report.Tx)
	}
	return failure
}
