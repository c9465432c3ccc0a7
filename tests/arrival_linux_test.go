package tests

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

// A line is a connection on which a test knows when a request has reached the
// listener: on loopback, by the time that it is written.
type line struct {
	net.Conn
	answers *bufio.Reader
}

func dialAll(t *testing.T, c *cluster) (lines []line) {
	t.Helper()
	for _, url := range c.Client.Nodes {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
		check(t, err)
		lines = append(lines, line{conn, bufio.NewReader(conn)})
	}
	return lines
}

// requestOf takes the fast path, the slow path or the query string, in turn.
func requestOf(tx []byte, turn int) string {
	if turn%3 == 2 {
		return fmt.Sprintf("GET /broadcast_tx_sync?tx=0x%x HTTP/1.1\r\nHost: node\r\n\r\n", tx)
	}
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"broadcast_tx_%s","params":{"tx":%q}}`, []string{"sync", "async"}[turn%3], base64.StdEncoding.EncodeToString(tx))
	return fmt.Sprintf("POST / HTTP/1.1\r\nHost: node\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

// race writes each pair's first command to every node, and then its second.
func race(lines [2][]line, pairs [][2]*authz.Command) error {
	defer func() {
		for _, l := range slices.Concat(lines[:]...) {
			_ = l.Close() // all is read
		}
	}()
	for turn, pair := range pairs {
		// Each connection has the first command in every other race.
		lines[0], lines[1] = lines[1], lines[0]
		for place, command := range pair {
			for _, l := range lines[place] {
				if _, err := io.WriteString(l, requestOf(command.Tx, turn+place*(turn/3))); err != nil {
					return err
				}
			}
		}
		for _, l := range slices.Concat(lines[:]...) {
			answer, err := http.ReadResponse(l.answers, nil)
			if err != nil {
				return err
			}
			if body, _ := io.ReadAll(answer.Body); answer.Body.Close() != nil || strings.Contains(string(body), "busy") {
				return fmt.Errorf("a racer is told %s", body)
			}
		}
	}
	return nil
}

// The rival follows with no gap at all, on slow disks, while others keep the nodes
// busy.
func TestTheFirstToReachEveryListenerWins(t *testing.T) {
	const atOnce, each = 10, 10
	races, streamed, lost := rounds(500, 100), rounds(150, 30), 0
	c := startScripted(t, func(*config.Params) {})
	var permissions []abcitest.Permission
	for r := range races + streamed {
		permissions = append(permissions, abcitest.OneShot(fmt.Sprint(r), "alice", "bob")...)
	}
	p := abcitest.NewPolicy("races", permissions...)
	c.mustGet(p.Publish(), authz.Published)
	defer c.flood(2, c.budgetPolicy("load", "owner", 2))()
	var pairs [][2]*authz.Command
	for r := range races + streamed {
		pairs = append(pairs, [2]*authz.Command{p.Reserve("alice", fmt.Sprint(r)), p.Reserve("bob", fmt.Sprint(r))})
	}
	// A wave stays within one agent's limit.
	for wave := range slices.Chunk(pairs[:races], atOnce*each) {
		var group errgroup.Group
		for own := range slices.Chunk(wave, each) {
			lines := [2][]line{dialAll(t, c.cluster), dialAll(t, c.cluster)}
			group.Go(func() error { return race(lines, own) })
		}
		check(t, group.Wait())
		for _, pair := range wave {
			if c.verdictOf(pair[0]) != authz.Reserved {
				lost++
			}
		}
	}
	if lost > 0 {
		t.Errorf("the first command lost %d of %d races", lost, races)
	}
	c.raceOnStreams(pairs[races:])
}
