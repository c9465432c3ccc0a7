// CometBFT parses a request several times over; under a flood that starves
// consensus. This file relies on the form of its answers to broadcast_tx_sync.

package engine

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strconv"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

const (
	broadcastMethod = "broadcast_tx_sync"
	// maxBroadcastBytes holds a full batch of the largest commands.
	maxBroadcastBytes = 64 << 10
)

// A broadcaster answers the usual form of broadcast_tx_sync as CometBFT would,
// and leaves all else to it.
type broadcaster struct {
	door    door
	env     *rpccore.Environment
	journal Journal
	next    http.Handler
}

type broadcastCall struct {
	Version string         `json:"jsonrpc"`
	ID      jsontext.Value `json:"id"`
	Method  string         `json:"method"`
	Params  struct {
		Tx []byte `json:"tx"`
	} `json:"params"`
}

func (b *broadcaster) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost || r.URL.Path != "/" || r.ContentLength < 1 || r.ContentLength > min(maxBroadcastBytes, b.env.Config.MaxBodyBytes) {
		b.next.ServeHTTP(w, r)
		return
	}
	body := make([]byte, r.ContentLength)
	if _, err := io.ReadFull(r.Body, body); err != nil {
		http.Error(w, "the request is cut short", http.StatusBadRequest)
		return
	}
	calls := b.parse(body)
	if calls == nil {
		r.Body = io.NopCloser(bytes.NewReader(body))
		b.next.ServeHTTP(w, r)
		return
	}
	out := append(make([]byte, 0, 320*len(calls)), '[')
	entrants, at := make([]entrant, len(calls)), receivedAt(r.Context())
	for i, call := range calls {
		entrants[i] = b.door.enter(call.Params.Tx, at)
	}
	defer abandon(entrants)
	for i, call := range calls {
		out = append(b.answer(append(append(out, `{"jsonrpc":"2.0","id":`...), call.ID...), entrants[i]), '}', ',')
	}
	if b.journal.Flush() != nil {
		http.Error(w, ErrStopped.Error(), http.StatusServiceUnavailable)
		return
	}
	if out[len(out)-1] = ']'; len(calls) == 1 {
		out = out[1 : len(out)-1]
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(out)))
	_, _ = w.Write(out) // the peer may be gone
}

// CometBFT reads names in any case, so another spelling may mean another call.
var onlyKnown = json.RejectUnknownMembers(true)

// parse returns nil unless the body holds plain broadcasts alone.
func (b *broadcaster) parse(body []byte) []broadcastCall {
	if !bytes.Contains(body, []byte(broadcastMethod)) {
		return nil
	}
	calls := make([]broadcastCall, 1, 10)
	var err error
	if body[0] == '[' {
		err = json.Unmarshal(body, &calls, onlyKnown)
	} else {
		err = json.Unmarshal(body, &calls[0], onlyKnown)
	}
	if most := b.env.Config.MaxRequestBatchSize; err != nil || len(calls) == 0 || (most > 0 && len(calls) > most) {
		return nil
	}
	for _, call := range calls {
		plainID := len(call.ID) > 0 && (call.ID[0] == '"' || len(bytes.Trim(call.ID, "0123456789")) == 0)
		if call.Method != broadcastMethod || !plainID || len(call.Params.Tx) == 0 {
			return nil
		}
	}
	return calls
}

func (b *broadcaster) answer(out []byte, e entrant) []byte {
	var res *abcitypes.ResponseCheckTx
	err := rpccore.ErrEndpointClosedCatchingUp
	if !b.env.MempoolReactor.WaitSync() {
		// The application is in this process, so its answer comes within the call.
		err = e.checkTx(b.env.Mempool, func(answer *abcitypes.ResponseCheckTx) { res = answer })
	}
	if err != nil {
		return append(appendString(append(out, `,"error":{"code":-32603,"message":"Internal error","data":`...), err.Error()), '}')
	}
	hash := sha256.Sum256(e.tx)
	out = strconv.AppendUint(append(out, `,"result":{"code":`...), uint64(res.Code), 10)
	out = appendHex(append(out, `,"data":`...), res.Data)
	out = appendString(append(out, `,"log":`...), res.Log)
	out = appendString(append(out, `,"codespace":`...), res.Codespace)
	return append(appendHex(append(out, `,"hash":`...), hash[:]), '}')
}

func appendString(out []byte, text string) []byte {
	out, _ = jsontext.AppendQuote(out, text) // it replaces what is not UTF-8
	return out
}

func appendHex(out, data []byte) []byte { return fmt.Appendf(out, `"%X"`, data) }
