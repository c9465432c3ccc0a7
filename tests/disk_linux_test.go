package tests

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/cometbft/cometbft/consensus"
	"golang.org/x/sys/unix"
)

// sick is the node whose disk fails.
const sick = 3

// Only Linux can set a limit on a process that is running.
func init() { faultScenarios["disk"] = failingDiskStopsTheNode }

func failingDiskStopsTheNode(t *testing.T) {
	c := newCluster(t)
	c.spawn(sick, c.faulty(sick, "-fail", "append"))
	c.start(allBut(sick)...)
	w := newWorkload(openMarket(c), faultSeed(t))
	inConsensus := func(cmd *exec.Cmd) {
		c.spawn(sick, cmd)
		c.reach(c.height(0), sick)
	}
	inBlockSync := func(cmd *exec.Cmd) {
		c.reach(c.height(0)+4, allBut(sick)...)
		c.spawn(sick, cmd)
		check(t, c.procs[sick].awaitReady())
	}
	breakDisk := func() { check(t, c.procs[sick].cmd.Process.Signal(syscall.SIGUSR1)) }
	wal := c.Settings[sick].Consensus.WalFile()

	w.during(func() {
		w.progress(10)
		breakDisk()
		c.diesOf("writing the arrival journal", syscall.EIO)

		// The log of consensus is the longest file, so it tears first.
		inConsensus(c.production(sick))
		info, err := os.Stat(wal)
		check(t, err)
		c.limitFiles(uint64(info.Size()) + 20001)
		c.diesOf(wal, syscall.EFBIG)

		// With a little room the store can create its files, but not size them.
		for _, blocks := range []string{"0", "64"} {
			c.spawn(sick, withFileLimit(t, blocks, c.production(sick)))
			c.diesOf(c.Settings[sick].DBDir(), syscall.EFBIG)
		}

		if !testing.Short() {
			inBlockSync(c.production(sick))
			c.limitFiles(0)
			c.diesOf("blockstore", syscall.EFBIG)

			inBlockSync(c.faulty(sick, "-fail", "store"))
			breakDisk()
			c.diesOf("to the store", syscall.EIO)

			// Any write may be first, and the store cannot even be closed.
			inConsensus(c.production(sick))
			c.limitFiles(0)
			c.diesOf(c.Settings[sick].DBDir(), syscall.EFBIG)

			inConsensus(c.faulty(sick, "-fail", "sync"))
			breakDisk()
			c.diesOf("syncing the arrival journal", syscall.EIO)
		}
		inBlockSync(c.production(sick))
		c.reach(c.height(0), sick)
		c.awaitProposal(sick)
	})
	w.verify()
	check(t, c.procs[sick].stop())
	wantWholeWAL(t, wal)
}

// limitFiles makes the kernel refuse the sick node's writes beyond a size.
func (c *cluster) limitFiles(size uint64) {
	check(c.t, unix.Prlimit(c.procs[sick].cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: size}, nil))
}

func withFileLimit(t *testing.T, blocks string, cmd *exec.Cmd) *exec.Cmd {
	shell, err := exec.LookPath("sh")
	check(t, err)
	cmd.Path, cmd.Args = shell, append([]string{shell, "-c", `ulimit -f "$0" && exec "$@"`, blocks}, cmd.Args...)
	return cmd
}

// diesOf wants the sick node to exit with an error that says what failed, and why.
func (c *cluster) diesOf(what string, cause syscall.Errno) {
	c.t.Helper()
	p := c.procs[sick]
	eventually(c.t, "the node with the failing disk exits", p.exited)
	c.procs[sick] = nil
	log := p.printed()
	_, message, _ := strings.Cut("\n"+log, "\nerror: ")
	if p.cmd.ProcessState.ExitCode() != 1 || !strings.Contains(message, what) || !strings.Contains(message, cause.Error()) || len(message) > 1000 {
		c.t.Errorf("want exit status 1 and an error with %q and %q, got %s:\n%s", what, cause, p.cmd.ProcessState, log[max(0, len(log)-2000):])
	}
	c.t.Log(strings.TrimSpace(message))
}

// wantWholeWAL fails on half a record, behind which the votes and locks of
// later heights could not be read after the next crash.
func wantWholeWAL(t *testing.T, path string) {
	file, err := os.Open(path)
	check(t, err)
	defer func() { check(t, file.Close()) }()
	for decoder := consensus.NewWALDecoder(file); err == nil; {
		_, err = decoder.Decode()
	}
	if !errors.Is(err, io.EOF) {
		t.Fatalf("%s: %v", path, err)
	}
}
