package tests

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/validator/founding"
)

// An organisation has a home from "fairbind init".
type organisation struct {
	founding.Initialized
	home, status string
}

func newOrganisation(t *testing.T, name string, flags ...string) organisation {
	t.Helper()
	o := organisation{home: t.TempDir(), status: freeGuideAddress(t)}
	args := []string{"init", "--json", "--name", name, "--p2p-address", freeGuideAddress(t), "--rpc-url", "http://" + freeGuideAddress(t), "--status-laddr", o.status}
	o.Initialized = decode[founding.Initialized](t, expect(t, 0, o.home, append(args, flags...)...).stdout)
	return o
}

// foundChain has the organisations join a new chain, and returns a home for its users.
func foundChain(t *testing.T, founders []organisation, flags ...string) string {
	t.Helper()
	dir := t.TempDir()
	args := append([]string{"genesis", "--json", "--chain-id", "founded", "--anyone-may-register", "--out", dir}, flags...)
	for _, o := range founders {
		args = append(args, o.File)
	}
	made := decode[founding.Assembled](t, expect(t, 0, dir, args...).stdout)
	for _, o := range founders {
		expect(t, 0, o.home, "join", dir, "--hash", made.Hash)
	}
	return dir
}

// background starts a process that is killed when the test ends, if it still runs.
func background(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p, err := launch(cmd)
	check(t, err)
	t.Cleanup(func() {
		_ = p.cmd.Process.Kill() // fails if it has exited
		if <-p.done; t.Failed() {
			log := p.printed()
			t.Logf("%s ends:\n%s", p.cmd, log[max(0, len(log)-2000):])
		}
	})
	return p
}

func (o organisation) start(t *testing.T, flags ...string) *process {
	t.Helper()
	return background(t, command(context.Background(), o.home, append([]string{"start"}, flags...)...))
}

func (p *process) awaitPrinted(t *testing.T, text string) {
	t.Helper()
	if poll(func() bool { return p.exited() || strings.Contains(p.printed(), text) }); !strings.Contains(p.printed(), text) {
		t.Fatalf("%s does not print %q", p.cmd, text)
	}
}

func (p *process) awaitExit(t *testing.T, code int, cause string) {
	t.Helper()
	eventually(t, "the process exits", p.exited)
	if p.cmd.ProcessState.ExitCode() != code || !strings.Contains(p.printed(), cause) {
		t.Fatalf("want exit %d with %q, got %s", code, cause, p.cmd.ProcessState)
	}
}

func wantJSONLines(t *testing.T, text string) {
	t.Helper()
	if text == "" {
		t.Error("nothing is logged")
	}
	for line := range strings.Lines(text) {
		if !json.Valid([]byte(line)) || line[0] != '{' {
			t.Errorf("%q is not a JSON object", line)
		}
	}
}

func TestOperatorGuide(t *testing.T) {
	t.Parallel()
	cometBFT(t)
	runGuide(t, "operating.md")
}

func TestOperatorMistakesAreNamed(t *testing.T) {
	t.Parallel()
	o := newOrganisation(t, "ash")
	refuses := func(want string, args ...string) output {
		t.Helper()
		out := expect(t, 2, o.home, args...)
		if !strings.Contains(out.stderr, want) {
			t.Errorf("%v: want %q, got %s", args, want, out)
		}
		return out
	}
	refuses("fairbind init", "start", "--home", t.TempDir())
	refuses("fairbind join", "start")
	refuses("overwrites nothing", "init", "--name", "birch")
	refuses("needs --validator-key", "init", "--name", "birch", "--signer-laddr", "127.0.0.1:1")
	genesis := []string{"genesis", o.File, "--chain-id", "c", "--out", t.TempDir(), "--anyone-may-register"}
	refuses("with its zone", append(genesis, "--time", "2027-01-31 09:00")...)
	refuses("--share must be at least 1", append(genesis, "--share", "0")...)
	refuses("--hash is empty", "join", foundChain(t, []organisation{o}), "--hash", "")
	for want, flags := range map[string][]string{
		"rpc.ladr":              {"--set", "rpc.ladr=x"},
		"is not key=value":      {"--set", "rpc.laddr"},
		"the command line: ":    {"--set", "app.agent_limit=many"},
		"sets log_level twice":  {"--set", "log_level=info", "--log-level", "debug"},
		"log_level: ":           {"--log-level", "loud"},
		"is not ID@HOST:PORT":   {"--peers", "birch:26656"},
		"both listen on":        {"--rpc-laddr", o.P2PAddress},
		"mempool.size":          {"--set", "mempool.size=1"},
		"--abci leaves p2p":     {"--abci", "127.0.0.1:0", "--peers", ""},
		"--abci: ":              {"--abci", ""},
		"unknown flag: --ports": {"--ports", "1"},
	} {
		wantJSONLines(t, refuses(want, append([]string{"start", "--log-format", "json"}, flags...)...).stderr)
	}
	path := filepath.Join(o.home, "config", "config.toml")
	check(t, os.WriteFile(path, []byte("log_format = 'json'\n[rpc]\nladr = 1\n"), 0o600))
	wantJSONLines(t, refuses("rpc.ladr", "start").stderr)
}

func TestOperatorStartsWithOverridesAndJSONLogs(t *testing.T) {
	t.Parallel()
	o := newOrganisation(t, "ash")
	foundChain(t, []organisation{o})
	check(t, os.Remove(filepath.Join(o.home, "config", "publisher_key.json")))
	rpc, status := freeGuideAddress(t), freeGuideAddress(t)
	cmd := command(context.Background(), o.home, "start", "--json", "--rpc-laddr", rpc, "--log-level", "debug")
	cmd.Env = append(cmd.Env, "FAIRBIND_LOG_FORMAT=json", "FAIRBIND_RPC_LADDR=tcp://"+freeGuideAddress(t), "FAIRBIND_APP_STATUS_LADDR="+status, "FAIRBIND_RPC_LADR=1")
	p := background(t, cmd)
	p.awaitPrinted(t, `{"status":"ready","rpc":"tcp://`+rpc+`"`)
	p.awaitPrinted(t, "committed state")
	if r := get("http://"+rpc, "status"); r.Error != "" {
		t.Error(r.Error)
	}
	if r := get("http://"+rpc, "unsafe_flush_mempool"); r.Error == "" {
		t.Error("unsafe RPC is on")
	}
	wantHealthy(t, status)
	check(t, p.stop())
	wantJSONLines(t, p.printed())
	p.awaitPrinted(t, "FAIRBIND_RPC_LADR in the environment is not a setting")
	p.awaitPrinted(t, `"key_on_record":"`+o.PublisherKey)

	// Now the key on record comes from the store.
	p = o.start(t)
	check(t, p.awaitReady())
	check(t, p.stop())
	p.awaitPrinted(t, "key_on_record="+o.PublisherKey)
}

func wantHealthy(t *testing.T, status string) {
	t.Helper()
	eventually(t, "the node is healthy", func() bool {
		res, err := web.Get("http://" + status + "/healthz")
		return err == nil && res.Body.Close() == nil && res.StatusCode == http.StatusOK
	})
}

func TestOperatorStopsANodeBeforeGenesis(t *testing.T) {
	t.Parallel()
	o := newOrganisation(t, "ash")
	foundChain(t, []organisation{o}, "--time", "2199-01-01T00:00:00Z")
	p := o.start(t)
	p.awaitPrinted(t, "waiting for the genesis time")
	check(t, p.stop())
	if strings.Contains(p.printed(), "lacks its publisher key") {
		t.Error("it misses a key that it has")
	}
}

func portIsFree(port int) bool {
	l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
	return err == nil && l.Close() == nil
}

func TestOperatorLocalnet(t *testing.T) {
	t.Parallel()
	// No other test draws from this range.
	var base int
	free := func() bool {
		return !slices.ContainsFunc([]int{0, 1, 2, 10, 11, 12}, func(i int) bool { return !portIsFree(base + i) })
	}
	eventually(t, "ports are free", func() bool {
		base = 28000 + 20*rand.IntN(200)
		return free()
	})
	dir := filepath.Join(t.TempDir(), "a folder")
	readFile(t, "..", "scripts", "localnet.sh") // so that "go test" sees a change
	start := func() *process {
		cmd := exec.Command("../scripts/localnet.sh", dir, "2", fmt.Sprint(base))
		cmd.Env = slices.Concat(command(t.Context(), dir).Env, []string{"FAIRBIND=" + binaryPath()})
		p, err := launch(cmd)
		check(t, err)
		t.Cleanup(func() { check(t, p.stop()) })
		check(t, p.awaitReady())
		return p
	}
	p := start()
	f := newFixture(t, filepath.Join(dir, "user"), "alice")
	grant := f.grant(t, "alice", unit)
	f.do(t, 0, "reserve", grant, "--key", "alice")
	if check(t, p.stop()); !free() {
		t.Fatal("a node outlives the script")
	}
	start()
	f.do(t, 0, "use", grant, "--key", "alice")
}
