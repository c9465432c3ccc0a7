// Package tests drives the built fairbind binary against real testnets.
package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
)

// patience bounds every wait. It is long, as only a failing test uses it up.
const patience = 90 * time.Second

// scratch is outside the checkout, and holds the binary and the shared testnet.
var scratch string

func TestMain(m *testing.M) {
	if err := runAll(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runAll(m *testing.M) (err error) {
	if scratch, err = os.MkdirTemp("", "fairbind-tests-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	build := exec.Command("go", "build", "-race=false", "-buildvcs=false", "-o", filepath.Join(scratch, "bin", "fairbind"), "../cmd/fairbind")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building fairbind: %w\n%s", err, out)
	}
	m.Run()
	if shared.net != nil {
		return shared.net.stop()
	}
	return nil
}

// binaryPath returns the path of the built command. Listing its sources from
// inside a test makes "go test" drop a cached result when they change.
var binaryPath = sync.OnceValue(func() string {
	for _, dir := range []string{"../abci", "../authz", "../client", "../cmd", "../config", "../fairmempool", "../internal", "../proto"} {
		_ = filepath.WalkDir(dir, func(string, fs.DirEntry, error) error { return nil }) // the callback returns no error
	}
	return filepath.Join(scratch, "bin", "fairbind")
})

// ownBinary is where a home keeps its fairbind, if that is not the built one.
func ownBinary(home string) string { return filepath.Join(home, "own-fairbind") }

// command runs fairbind in a home, deaf to the developer's own settings.
func command(ctx context.Context, home string, args ...string) *exec.Cmd {
	binary, err := os.Readlink(ownBinary(home))
	if err != nil {
		binary = binaryPath()
	}
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir = home
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "FAIRBIND_") })
	cmd.Env = append(cmd.Env, "FAIRBIND_HOME="+home)
	return cmd
}

// output is what a finished command left.
type output struct {
	code           int
	stdout, stderr string
}

func (o output) String() string { return fmt.Sprintf("exit %d\n%s%s", o.code, o.stdout, o.stderr) }

// run may be called from any goroutine. A command that could not start has code -1.
func run(home string, args ...string) output {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := command(ctx, home, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil && cmd.ProcessState == nil {
		return output{code: -1, stderr: err.Error()}
	}
	return output{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// expect runs a command that must end with the given exit code.
func expect(t *testing.T, code int, home string, args ...string) output {
	t.Helper()
	out := run(home, args...)
	if out.code != code {
		t.Fatalf("fairbind %s: want exit %d, got %s", strings.Join(args, " "), code, out)
	}
	return out
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return data
}

func poll(condition func() bool) bool {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if condition() {
			return true
		}
	}
	return false
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	if !poll(condition) {
		t.Fatal("gave up waiting until " + what)
	}
}

// A process is a fairbind command that runs until it is stopped.
type process struct {
	cmd  *exec.Cmd
	done chan struct{}

	mu  sync.Mutex
	log bytes.Buffer
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(data)
}

// printed returns stdout and stderr so far.
func (p *process) printed() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func launch(cmd *exec.Cmd) (*process, error) {
	p := &process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p, p
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // stop reports the exit code
		close(p.done)
	}()
	return p, nil
}

func (p *process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// awaitReady stops a process that does not print its "ready" line.
func (p *process) awaitReady() error {
	ready := func() bool { return strings.Contains("\n"+p.printed(), "\nready") }
	if poll(func() bool { return p.exited() || ready() }); !ready() {
		return errors.Join(fmt.Errorf("%s did not become ready", p.cmd), p.stop())
	}
	return nil
}

// stop sends SIGTERM, and wants a clean exit. It may be called again.
func (p *process) stop() error {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // fails if it has exited
	if !poll(p.exited) {
		_ = p.cmd.Process.Signal(syscall.SIGQUIT) // prints the goroutines
		<-p.done
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("%s: %s\n%s", p.cmd, p.cmd.ProcessState, p.printed())
	}
	return nil
}

// A network is a running "fairbind testnet".
type network struct {
	*process
	home   string
	config client.Config
}

func launchNetwork(home string, args ...string) (*network, error) {
	p, err := launch(command(context.Background(), home, append([]string{"testnet", "--base-port", "0"}, args...)...))
	if err != nil {
		return nil, err
	}
	if err := p.awaitReady(); err != nil {
		return nil, err
	}
	config, err := client.LoadConfig(home)
	if err != nil {
		return nil, errors.Join(err, p.stop())
	}
	return &network{p, home, config}, nil
}

// startNetwork creates or reopens a testnet for one test.
func startNetwork(t *testing.T, home string, args ...string) *network {
	t.Helper()
	n, err := launchNetwork(home, args...)
	check(t, err)
	t.Cleanup(func() { check(t, n.stop()) })
	return n
}

var shared struct {
	once sync.Once
	net  *network
	err  error
}

// sharedNetwork is for tests that leave it running and use policies of their own.
func sharedNetwork(t *testing.T) *network {
	t.Helper()
	shared.once.Do(func() { shared.net, shared.err = launchNetwork(scratch) })
	check(t, shared.err)
	return shared.net
}

// newHome returns the home of a new user of the network.
func (n *network) newHome(t *testing.T) string {
	t.Helper()
	home := t.TempDir()
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), n.config.Encode(), 0o644))
	return home
}
