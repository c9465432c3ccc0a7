package mcpserver

import (
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestGatewayFlags(t *testing.T) {
	var o Options
	for _, text := range []string{"api=http://127.0.0.1:1/", "https://127.0.0.1:2", "https://me:hunter2@a/guard/"} {
		if err := o.AddGateway(text); err != nil {
			t.Error(err)
		}
	}
	for _, text := range []string{"", "api=http://127.0.0.1:3", "127.0.0.1:3", "=http://a", "ftp://a", "http://a?x=1", "http://:80"} {
		if o.AddGateway(text) == nil {
			t.Errorf("takes %q", text)
		}
	}
	if got := strings.Join(o.gatewayNames(), " "); got != "api 127.0.0.1:2 a/guard" {
		t.Errorf("the names are %q", got)
	}
	if _, err := o.gateway(""); err == nil {
		t.Error("picks one of several gateways")
	}
}

// FuzzRequest builds requests, and sends none.
func FuzzRequest(f *testing.F) {
	for _, path := range []string{"/v1/a?b=c", "//other/a", "@other/a", ".other/a", ":2/a", "http://other/a", `/\2`, "/@other", "/a#@other", "/a\r\nHost: other", "*", ""} {
		f.Add(path, "Accept")
	}
	f.Add("/", "hOST")
	s := &server{Options: Options{Gateways: []Gateway{{"api", "http://127.0.0.1:1/guard"}}}}
	f.Fuzz(func(t *testing.T, path, header string) {
		req, _, err := s.request(t.Context(), callInput{Path: path, Headers: map[string]string{header: "other"}})
		if err == nil && (!strings.HasPrefix(req.URL.String(), "http://127.0.0.1:1/guard/") || req.Host != "127.0.0.1:1" || req.Header.Get("Host") != "") {
			t.Errorf("%q goes to %s, as %s", path, req.URL, req.Host)
		}
	})
}

func TestPagesOfAnAnswerAddUp(t *testing.T) {
	for body, binary := range map[string]bool{
		"": false, strings.Repeat("a", maxBodyBytes): false, "a" + strings.Repeat("😀", maxBodyBytes/2): false, strings.Repeat("\x80", 2*maxBodyBytes): true,
	} {
		var whole []byte
		for a := (&Answer{Truncated: true}); a.Truncated; {
			var err error
			if a, err = readAnswer(&http.Response{Body: io.NopCloser(strings.NewReader(body))}, a.NextOffset); err != nil {
				t.Fatal(err)
			}
			page := []byte(a.Body)
			if a.Base64 {
				page, err = base64.StdEncoding.DecodeString(a.Body)
			}
			if whole = append(whole, page...); err != nil || len(page) > maxBodyBytes || a.Base64 != binary {
				t.Errorf("%.8q: a page of %d bytes, base64 %t, %v", body, len(page), a.Base64, err)
			}
		}
		if string(whole) != body {
			t.Errorf("%.8q: got %d bytes of %d", body, len(whole), len(body))
		}
	}
}

func TestAFailedCallSaysWhatWasSpent(t *testing.T) {
	s, tx := new(server), client.ID{1}
	for _, tc := range []struct {
		ledger               client.Result
		failure              string
		outcome, spent, next string
	}{
		{client.Result{}, "unknown", failed, spentNo, "safe to try again"},
		{client.Result{}, "refused", "refused", spentNo, "not forwarded"},
		{client.Result{Tx: tx}, "unknown", "unknown", spentUnknown, `"settle"`},
		{client.Result{Tx: tx, Outcome: authz.Busy}, "busy", "busy", spentUnknown, "as resume"},
		{client.Result{Outcome: authz.NoReservation}, "no_reservation", "no_reservation", spentNo, `"reserve"`},
		{client.Result{Tx: tx, Outcome: authz.Used}, "refused", "refused", spentYes, "with this resume"},
	} {
		out := s.report(tc.ledger)
		if tc.ledger.Outcome == authz.Used {
			out.Resume = out.Tx
		}
		out = callFailure(out, &client.CallError{Outcome: tc.failure, Err: errors.New("why")})
		if out.Outcome != tc.outcome || out.Spent != tc.spent || !strings.Contains(out.Next, tc.next) {
			t.Errorf("%s after %s: got %+v", tc.failure, tc.ledger.Outcome, out)
		}
	}
}
