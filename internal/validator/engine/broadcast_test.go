package engine_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// A method's name with an escape in it is left to CometBFT, which shows what
// the fast path has to answer.
func TestBroadcastsAreAnsweredAsCometBFTWould(t *testing.T) {
	network, err := testnet.Start(t.Context(), testnet.Options{Home: t.TempDir(), Validators: 1, ChainID: abcitest.ChainID})
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := network.Stop(); err != nil {
			t.Error(err)
		}
	}()
	post := func(body string) string {
		res, err := http.Post(network.Client.Nodes[0], "application/json", strings.NewReader(body))
		if err != nil {
			t.Fatal(err)
		}
		defer res.Body.Close()
		data, _ := io.ReadAll(res.Body)
		var compact bytes.Buffer
		if json.Compact(&compact, data) != nil {
			compact.Write(data)
		}
		return fmt.Sprint(res.StatusCode, res.Header.Get("Content-Type"), &compact)
	}
	call := func(id string, tx []byte) string {
		return fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"method":"broadcast_tx_sync","params":{"tx":%q}}`, id, base64.StdEncoding.EncodeToString(tx))
	}
	if status := post(`{"jsonrpc":"2.0","id":1,"method":"status"}`); !strings.Contains(status, `"tx_index":"on"`) {
		t.Errorf("the node indexes, and says %s", status)
	}
	p := abcitest.NewPolicy("p", abcitest.OneShot("r", "alice")...)
	publish, junk := p.Publish(), call("7", []byte("<junk>"))
	if got := post(call("1", publish.Tx)); !strings.Contains(got, fmt.Sprintf(`"result":{"code":0,"data":"","log":"","codespace":"","hash":"%X"}`, publish.ID)) {
		t.Fatal(got)
	}
	for _, body := range []string{
		junk, call(`"name"`, publish.Tx), call("2", abcitest.NewPolicy("q", abcitest.OneShot("r", "alice")...).Reserve("alice", "r").Tx),
		"[" + junk + "]", "[" + junk + "," + call("8", publish.Tx) + "]", "[" + strings.Repeat(junk+",", 10) + junk + "]",
		call("null", []byte{1}), call("1.5", []byte{1}), call("3", nil), junk[:len(junk)-1],
	} {
		if fast, stock := post(body), post(strings.ReplaceAll(body, "_sync", `_syn\u0063`)); fast != stock {
			t.Errorf("%s\ngives %s\nnot   %s", body, fast, stock)
		}
	}
}
