package tests

import (
	"sync"
	"syscall"
	"testing"
)

// TestEngineTraps runs all scenarios at once, as TestFaults does.
func TestEngineTraps(t *testing.T) {
	t.Parallel()
	var wg sync.WaitGroup
	for name, scenario := range map[string]func(*testing.T){
		"evidence": oldEvidenceStopsNoNode, "clock": aSlowClockStopsNoNode, "exits": onlyASettingExitsWithTwo,
	} {
		wg.Go(func() { t.Run(name, scenario) })
	}
	wg.Wait()
}

// A service manager does not restart a node after exit code 2.
func onlyASettingExitsWithTwo(t *testing.T) {
	o := newOrganisation(t, "ash")
	foundChain(t, []organisation{o})
	for _, setting := range []string{"blocksync.adaptive_sync", "p2p.libp2p.enabled"} {
		o.start(t, "--set", setting+"=true").awaitExit(t, 2, setting+" must be false")
	}
	cmd := command(t.Context(), o.home, "start")
	cmd.Env = append(cmd.Env, "GOTRACEBACK=")
	p := background(t, cmd)
	check(t, p.awaitReady())
	check(t, p.cmd.Process.Signal(syscall.SIGBUS))
	p.awaitExit(t, -1, "SIGBUS")
	if status, _ := p.cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT {
		t.Errorf("a crash ends with %s", p.cmd.ProcessState)
	}
}
