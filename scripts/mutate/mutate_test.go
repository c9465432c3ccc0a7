package main

import (
	"strings"
	"testing"
)

func TestEveryPatchApplies(t *testing.T) {
	for _, m := range mutants {
		if _, err := m.apply("../.."); err != nil {
			t.Errorf("%s: %v", m.name, err)
		}
	}
}

func TestAStaleOrAmbiguousPatchIsRefused(t *testing.T) {
	for _, p := range []patch{{"gone.go", "x", ""}, {"main.go", "no such text", ""}, {"main.go", "return", ""}} {
		if _, err := (mutant{patches: []patch{p}}).apply("."); err == nil {
			t.Errorf("%v applied", p)
		}
	}
}

func TestOnlyTheExpectedBreachCatchesAMutant(t *testing.T) {
	const (
		fails    = `{"Action":"fail","Package":"x/sim","Test":"TestSchedules"}`
		liveness = `{"Action":"output","Output":"  sim_test.go:9: broken: liveness, in 2 of 250 schedules, first at seed 7\n"}`
		other    = `{"Action":"output","Output":"  sim_test.go:9: broken: node failure, in 2 of 250 schedules, first at seed 7\n"}`
	)
	for output, want := range map[string]string{
		liveness + fails: "",
		other + fails:    "no breach of liveness",
		`{"Action":"pass","Package":"x/sim","Test":"TestSchedules"}`:               "survived",
		`{"Action":"build-output","Output":"undefined: x"}{"Action":"build-fail"}`: "does not compile:\nundefined: x",
	} {
		var f findings
		err := f.read(strings.NewReader(output))
		if err == nil {
			err = mutant{breaks: "liveness"}.judge(f)
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", output, err, want)
		}
	}
}
