package tests

import (
	"sync"
	"testing"
)

var faultScenarios = map[string]func(*testing.T){
	"dishonest": firstArrivalBeatsACheat,
	"kill":      killLosesNothing,
	"partition": partitionsHeal,
}

// TestFaults runs all scenarios at once, however few the cores: they spend most
// of their time waiting for CometBFT's timers.
func TestFaults(t *testing.T) {
	t.Parallel()
	var wg sync.WaitGroup
	for name, scenario := range faultScenarios {
		wg.Go(func() { t.Run(name, scenario) })
	}
	wg.Wait()
}
