package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The binary goes beside fairbind, where a guide's commands find it.
var buildCometBFT = sync.OnceValues(func() (string, error) {
	path := filepath.Join(filepath.Dir(binaryPath()), "cometbft")
	build := exec.Command("go", "build", "-race=false", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "github.com/cometbft/cometbft/cmd/cometbft")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building cometbft: %w\n%s", err, out)
	}
	return path, nil
})

// cometBFT returns a command of the stock binary, deaf to the developer's own settings.
func cometBFT(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	path, err := buildCometBFT()
	check(t, err)
	cmd := exec.Command(path, args...)
	cmd.Env = []string{"HOME=" + t.TempDir()}
	return cmd
}

func TestABCIRaceUnderStockCometBFT(t *testing.T) {
	t.Parallel()
	var founders []organisation
	for _, name := range []string{"ash", "birch", "cedar", "elm"} {
		founders = append(founders, newOrganisation(t, name))
	}
	home := foundChain(t, founders)
	var apps, engines []*process
	var sockets []string
	engine := func(i int) *process {
		return background(t, cometBFT(t, "start", "--home", founders[i].home, "--proxy_app", sockets[i]))
	}
	for i, o := range founders {
		sockets = append(sockets, "tcp://"+freeGuideAddress(t))
		apps = append(apps, o.start(t, "--abci", sockets[i]))
	}
	for i := range founders {
		check(t, apps[i].awaitReady())
		engines = append(engines, engine(i))
	}
	for _, o := range founders {
		wantHealthy(t, o.status)
	}

	agents := []string{"alice", "bob", "carol", "dave", "erin", "frank", "grace", "heidi"}
	f := newFixture(t, home, agents...)
	var grants []string
	for _, agent := range agents {
		grants = append(grants, f.grant(t, agent, unit))
	}
	outputs := make([]output, len(agents))
	var wg sync.WaitGroup
	for i, agent := range agents {
		wg.Go(func() { outputs[i] = run(home, "reserve", grants[i], "--key", agent, "--json") })
	}
	wg.Wait()
	winner := slices.IndexFunc(outputs, func(o output) bool { return o.code == 0 })
	for i, out := range outputs {
		want := authz.Conflict
		if i == winner {
			want = authz.Reserved
		}
		if r := decode[client.Result](t, out.stdout); winner < 0 || r.Outcome != want || !r.Proven {
			t.Fatalf("%s: want %s, got %s", agents[i], want, out)
		}
	}
	won := decode[client.Result](t, outputs[winner].stdout)

	// The application outlives its engine, and serves the next one.
	check(t, engines[0].cmd.Process.Kill())
	<-engines[0].done
	engines[0] = engine(0)
	f.do(t, 0, "use", grants[winner], "--key", agents[winner], "--node", founders[0].RPCURL, "--receipt", "receipt.json")
	expect(t, 0, home, "verify", "receipt.json")
	expect(t, 0, home, "audit")

	key := authz.ReservationKey(won.Tx[:])
	if fact := readThroughLight(t, founders[1].RPCURL, key, won.Height); authz.Key(fact) != key || fact.Height != won.Height {
		t.Errorf("the light client reads %v, want the reservation from block %d", fact, won.Height)
	}
	for i := range founders {
		check(t, apps[i].stop())
		eventually(t, "cometbft exits without its application", engines[i].exited)
	}
}

func readThroughLight(t *testing.T, url, key string, height int64) *pb.Fact {
	t.Helper()
	node, err := rpchttp.NewWithClient(url, "/websocket", web)
	check(t, err)
	eventually(t, "the node has the header above the fact", func() bool {
		info, err := node.ABCIInfo(t.Context())
		return err == nil && info.Response.LastBlockHeight > height
	})
	first, err := node.Commit(t.Context(), new(int64(1)))
	check(t, err)
	// The node is its own witness, as one that lags makes the client sleep.
	address := freeGuideAddress(t)
	background(t, cometBFT(t, "light", "founded", "--primary", url, "--witnesses", url, "--height", "1", "--hash", first.Hash().String(),
		"--home-dir", t.TempDir(), "--laddr", "tcp://"+address))
	eventually(t, "the light client listens", func() bool { return get("http://"+address, "health").Error == "" })
	answer := resultOf[struct{ Response struct{ Value []byte } }](t,
		get("http://"+address, fmt.Sprintf("abci_query?path=%%22%s%%22&data=0x%x&height=%d&prove=true", rpc.PathFact, key, height)))
	fact := new(pb.Fact)
	check(t, wire.Decode(answer.Response.Value, fact))
	return fact
}

func TestABCIFaultEndsTheProcess(t *testing.T) {
	t.Parallel()
	o := newOrganisation(t, "ash")
	foundChain(t, []organisation{o})
	// The path of a test's own folder can be too long for a socket.
	dir, err := os.MkdirTemp(scratch, "")
	check(t, err)
	socket := "unix://" + filepath.Join(dir, "abci")
	p := o.start(t, "--abci", socket)
	check(t, p.awaitReady())
	if out := expect(t, 1, o.home, "start", "--abci", socket); !strings.Contains(out.stderr, "in use by another process") {
		t.Errorf("a second process gives %s", out)
	}
	// This leaves the socket's file behind.
	check(t, p.cmd.Process.Kill())
	<-p.done

	p = o.start(t, "--abci", socket)
	check(t, p.awaitReady())
	engine := abcicli.NewSocketClient(socket, true)
	check(t, engine.Start())
	if _, err := engine.InitChain(t.Context(), &abcitypes.RequestInitChain{ChainId: "another"}); err == nil {
		t.Error("the application starts another chain")
	}
	p.awaitExit(t, 1, `error: CometBFT starts chain "another" from another genesis file`)
}
