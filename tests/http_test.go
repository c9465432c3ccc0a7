package tests

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// Like curl, this keeps no connection for later.
var web = &http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}

// A reply is a node's JSON-RPC answer. Error also holds a failure to get one.
type reply struct {
	Result json.RawMessage
	Error  string
}

func readReply(res *http.Response, err error) reply {
	if err != nil {
		return reply{Error: err.Error()}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	var parts struct{ Result, Error json.RawMessage }
	if err != nil || json.Unmarshal(body, &parts) != nil {
		return reply{Error: fmt.Sprintf("%s: %q: %v", res.Status, body, err)}
	}
	return reply{parts.Result, string(parts.Error)}
}

func get(node, path string) reply { return readReply(web.Get(node + "/" + path)) }

// getTx and postTx are the two ways to send a command with curl.
func getTx(node, method string, tx []byte) reply {
	return get(node, fmt.Sprintf("%s?tx=0x%x", method, tx))
}

func postTx(node, method string, tx []byte) reply {
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":{"tx":%q}}`, method, base64.StdEncoding.EncodeToString(tx))
	return readReply(web.Post(node, "application/x-www-form-urlencoded", strings.NewReader(body)))
}

func resultOf[T any](t *testing.T, r reply) T {
	t.Helper()
	if r.Error != "" {
		t.Fatal(r.Error)
	}
	return decode[T](t, string(r.Result))
}

type verdict struct {
	Code uint32
	Log  string
}

// A txRecord is from broadcast_tx_commit, /tx or tx_search.
type txRecord struct {
	Hash     string
	Height   int64   `json:"height,string"`
	CheckTx  verdict `json:"check_tx"`
	TxResult verdict `json:"tx_result"`
}

// indexed waits for /tx, which a node fills in the background.
func indexed(t *testing.T, node, hash string) txRecord {
	t.Helper()
	var r reply
	eventually(t, node+" has indexed "+hash, func() bool {
		r = get(node, "tx?hash=0x"+hash)
		return r.Error == ""
	})
	return resultOf[txRecord](t, r)
}

func search(t *testing.T, node, query string) []txRecord {
	t.Helper()
	return resultOf[struct{ Txs []txRecord }](t, get(node, "tx_search?per_page=100&query="+url.QueryEscape(`"`+query+`"`))).Txs
}
