package tests

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// demoCommand returns a demo whose temporary folder and home are both dir.
func demoCommand(t *testing.T, args ...string) (cmd *exec.Cmd, dir string) {
	dir = t.TempDir()
	cmd = command(t.Context(), dir, append([]string{"demo"}, args...)...)
	cmd.Env = append(cmd.Env, "TMPDIR="+dir)
	return cmd, dir
}

func entries(t *testing.T, dir string) []os.DirEntry {
	t.Helper()
	list, err := os.ReadDir(dir)
	check(t, err)
	return list
}

func TestDemoPlaysFigure1(t *testing.T) {
	t.Parallel()
	cmd, dir := demoCommand(t, "--json")
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err, stderr.String())
	}
	demo := decode[struct {
		Scenarios []struct {
			Name, Winner string
			Rejections   int
			Loser        string `json:"loser_outcome"`
			Verified     bool   `json:"receipt_verified"`
			Log          []struct{ Command, Agent, Outcome string }
		}
	}](t, string(out))
	var got []string
	for _, s := range demo.Scenarios {
		got = append(got, fmt.Sprintf("%s: %s wins, loser %s, rejected %t, verified %t, %v", s.Name, s.Winner, s.Loser, s.Rejections > 0, s.Verified, s.Log))
	}
	want := []string{
		"binding-only: bob wins, loser conflict, rejected false, verified true, [{reserve bob reserved} {reserve alice conflict} {use bob used}]",
		"claims-only: bob wins, loser conflict, rejected true, verified true, [{claim alice claimed} {claim bob claimed} {reserve bob reserved} {use bob used}]",
		"fair-binding: alice wins, loser conflict, rejected true, verified true, [{reserve alice reserved} {reserve bob conflict} {use alice used}]",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	if left := entries(t, dir); len(left) > 0 {
		t.Errorf("the demo left %v", left)
	}
}

func TestInterruptedDemoCleansUp(t *testing.T) {
	t.Parallel()
	cmd, dir := demoCommand(t)
	p, err := launch(cmd)
	check(t, err)
	eventually(t, "the demo has made its folder", func() bool { return len(entries(t, dir)) > 0 })
	if p.stop() == nil || cmd.ProcessState.ExitCode() != 1 || !strings.HasSuffix(p.printed(), "\nerror: the demo was interrupted\n") {
		t.Errorf("%s\n%s", cmd.ProcessState, p.printed())
	}
	if left := entries(t, dir); len(left) > 0 {
		t.Errorf("the demo left %v", left)
	}
}
