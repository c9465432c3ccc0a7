package bench

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/fairbind/fairbind/authz"
)

// batchSize is how many calls CometBFT takes in one request by default.
const batchSize = 10

// newWebClient keeps a connection for each sender, and writes a batch at once.
func newWebClient() *http.Client {
	return &http.Client{Transport: &http.Transport{
		MaxIdleConnsPerHost: flooders, IdleConnTimeout: 5 * time.Second, DisableCompression: true, WriteBufferSize: 16 << 10,
	}}
}

// A sender broadcasts batches to one node. It shares the cores with the nodes
// that it loads, so it does as little as it can.
type sender struct {
	web    *http.Client
	url    string
	answer bytes.Buffer
}

type admission struct {
	Result *struct {
		Code uint32 `json:"code"`
	} `json:"result"`
}

// offer returns the commands that the node was too busy for.
func (s *sender) offer(ctx context.Context, txs [][]byte) (busy [][]byte, err error) {
	const before, after = `{"jsonrpc":"2.0","id":1,"method":"broadcast_tx_sync","params":{"tx":"`, `"}},`
	body := append(make([]byte, 0, 1+len(txs)*(len(before)+base64.StdEncoding.EncodedLen(len(txs[0]))+len(after))), '[')
	for _, tx := range txs {
		body = append(base64.StdEncoding.AppendEncode(append(body, before...), tx), after...)
	}
	body[len(body)-1] = ']'
	if err := s.post(ctx, body); err != nil {
		return nil, err
	}
	answers := make([]admission, 1, batchSize)
	// A batch of one is answered as a single call.
	if len(txs) == 1 {
		err = json.Unmarshal(s.answer.Bytes(), &answers[0])
	} else {
		err = json.Unmarshal(s.answer.Bytes(), &answers)
	}
	for i, tx := range txs {
		switch {
		case err != nil || len(answers) != len(txs) || answers[i].Result == nil:
			return nil, fmt.Errorf("the answer to a batch is %.4000q", s.answer.Bytes())
		case answers[i].Result.Code == authz.Busy.Code():
			busy = append(busy, tx)
		case answers[i].Result.Code != 0:
			return nil, fmt.Errorf("a command was refused as %s", authz.Outcome(answers[i].Result.Code))
		}
	}
	return busy, nil
}

func (s *sender) post(ctx context.Context, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	res, err := s.web.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	s.answer.Reset()
	_, err = s.answer.ReadFrom(res.Body)
	return err
}

// sender returns the i-th of the senders, which are spread over the nodes.
func (n *network) sender(i int) *sender {
	return &sender{web: n.web, url: n.nodes[i%len(n.nodes)].URL}
}
