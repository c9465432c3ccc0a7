//go:build long

package tests

import "testing"

func TestLongGuideUp(t *testing.T) {
	t.Parallel()
	runGuide(t, "up.md")
}

func TestLongGuideSeparateOperators(t *testing.T) {
	t.Parallel()
	runGuide(t, "separate-operators.md")
}

func TestLongGuideFirstRace(t *testing.T) {
	t.Parallel()
	runGuide(t, "first-race.md")
}
