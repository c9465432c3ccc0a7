package bench

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var (
	validators = flag.Int("validators", testnet.DefaultValidators, "how many validators BenchmarkMillion runs")
	facts      = flag.Int64("facts", 1_000_000, "how many facts BenchmarkMillion stores")
)

// BenchmarkMillion runs each validator as "fairbind start", keeps their shares
// full of reserves until the chain has a million facts, and reports the largest
// peak of resident memory among them. That counts mapped files. It then kills
// one, and times its start. It needs Linux.
func BenchmarkMillion(b *testing.B) {
	binary := filepath.Join(b.TempDir(), "fairbind")
	if out, err := exec.CommandContext(b.Context(), "go", "build", "-o", binary, "../../../cmd/fairbind").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	for b.Loop() {
		layout, err := testnet.Prepare(testnet.Options{Home: b.TempDir(), ChainID: chainID, Validators: *validators})
		must(b, err)
		var nodes []*process
		for i, s := range layout.Settings {
			nodes = append(nodes, &process{b: b, binary: binary, home: s.RootDir, url: layout.Client.Nodes[i]})
			nodes[i].start()
		}
		nodes[0].await(1)
		for policy := 0; nodes[0].size() < *facts; policy++ {
			// A reserve makes two facts.
			count := int(min((*facts-nodes[0].size()+1)/2+batchSize, MaxCommands))
			fill(b, nodes, fmt.Sprint("policy", policy), count-count%batchSize)
		}
		var peak float64
		for _, p := range nodes {
			p.await(*facts)
			peak = max(peak, p.peakMiB())
		}
		nodes[0].kill()
		began := time.Now()
		nodes[0].start()
		nodes[0].await(*facts)
		b.ReportMetric(milliseconds(time.Since(began)), "start-ms")
		b.ReportMetric(peak, "peak-MiB")
		b.ReportMetric(0, "ns/op")
		for _, p := range nodes {
			p.kill()
		}
	}
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// fill publishes a policy, and reserves each of its resources.
func fill(b *testing.B, nodes []*process, policy string, count int) {
	publish, txs, _, err := reserves(b.Context(), policy, count, count)
	must(b, err)
	published := nodes[0].size() + 2
	if code, err := nodes[0].endpoint.BroadcastCommit(b.Context(), publish); code != 0 || err != nil {
		b.Fatalf("publishing gave %d, %v", code, err)
	}
	for _, p := range nodes {
		p.await(published)
	}
	queue, web := &batches{txs: txs}, newWebClient()
	defer web.CloseIdleConnections()
	group, ctx := errgroup.WithContext(b.Context())
	for i := range senders {
		to := &sender{web: web, url: nodes[i%len(nodes)].url}
		group.Go(func() (err error) {
			for batch := queue.take(); batch != nil && err == nil; {
				if batch, err = to.offer(ctx, batch); len(batch) == 0 {
					batch = queue.take()
				} else {
					time.Sleep(pollEvery)
				}
			}
			return err
		})
	}
	must(b, group.Wait())
	nodes[0].await(published + 2*int64(count))
}

const pollEvery = 10 * time.Millisecond

type process struct {
	b                 *testing.B
	binary, home, url string
	endpoint          *rpc.Node
	cmd               *exec.Cmd
}

func (p *process) start() {
	var err error
	p.endpoint, err = rpc.NewNode(p.url, rpc.NewHTTPClient())
	must(p.b, err)
	p.cmd = exec.CommandContext(p.b.Context(), p.binary, "start", "--home", p.home)
	must(p.b, p.cmd.Start())
}

func (p *process) kill() {
	must(p.b, p.cmd.Process.Signal(syscall.SIGKILL))
	_ = p.cmd.Wait() // it says "killed"
}

// size is how many facts the node has, or 0 while it does not answer.
func (p *process) size() int64 {
	var head pb.Head
	if answer, err := p.endpoint.Query(p.b.Context(), rpc.Query{Path: rpc.PathHead}); err == nil {
		must(p.b, wire.Decode(answer.Value, &head))
	}
	return head.Size_
}

func (p *process) await(facts int64) {
	ctx, cancel := context.WithTimeout(p.b.Context(), drainFor)
	defer cancel()
	for p.size() < facts {
		if time.Sleep(pollEvery); ctx.Err() != nil {
			p.b.Fatalf("%s has %d facts of %d", p.home, p.size(), facts)
		}
	}
}

func (p *process) peakMiB() (kib float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	must(p.b, err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kib)
	must(p.b, err)
	return kib / 1024
}
