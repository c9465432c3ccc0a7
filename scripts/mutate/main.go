// Mutate breaks the product one way at a time, through go test's overlay, and
// shows which tests catch each. Run it from the repository's root.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
)

func main() {
	check := flag.Bool("check", false, "only verify that the patches apply")
	quick := flag.Bool("quick", false, "run only the test that must catch each mutant")
	flag.Parse()
	if err := run(*check, *quick, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "mutate:", err)
		os.Exit(1)
	}
}

func choose(names []string) ([]mutant, error) {
	var known []string
	for _, m := range mutants {
		known = append(known, m.name)
	}
	var chosen []mutant
	for _, name := range names {
		i := slices.Index(known, name)
		if i < 0 {
			return nil, fmt.Errorf("no mutant is called %q: there are %s", name, strings.Join(known, ", "))
		}
		chosen = append(chosen, mutants[i])
	}
	if len(chosen) == 0 {
		return mutants, nil
	}
	return chosen, nil
}

func run(checkOnly, quick bool, names []string) error {
	chosen, err := choose(names)
	if err != nil {
		return err
	}
	for _, m := range chosen {
		if _, err := m.apply("."); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	if checkOnly {
		fmt.Printf("the patches of %d mutants apply\n", len(chosen))
		return nil
	}
	// A test that fails anyway would seem to catch every mutant.
	intact, err := test(mutant{}, suites(quick, chosen...))
	if err != nil {
		return fmt.Errorf("with no mutation: %w", err)
	}
	if slices.Contains(intact.failed, "sim.TestSchedules") {
		return errors.New("the simulator fails with no mutation")
	}
	for _, name := range intact.failed {
		fmt.Printf("%s fails with no mutation, and is left out\n", name)
	}
	var failures []error
	for _, m := range chosen {
		fmt.Printf("\n%s\n", m.name)
		caught, err := test(m, suites(quick, m))
		caught.failed = slices.DeleteFunc(caught.failed, func(name string) bool { return slices.Contains(intact.failed, name) })
		for _, b := range caught.broken {
			fmt.Printf("  simulator: %s, %s\n", b.property, b.where)
		}
		for _, name := range caught.failed {
			fmt.Printf("  fails:     %s\n", name)
		}
		if err := cmp.Or(err, m.judge(caught)); err != nil {
			fmt.Printf("  ERROR:     %v\n", err)
			failures = append(failures, fmt.Errorf("%s: %w", m.name, err))
		}
	}
	if len(failures) == 0 {
		fmt.Printf("\nall %d mutants were caught\n", len(chosen))
	}
	return errors.Join(failures...)
}

func (m mutant) judge(caught findings) error {
	if len(caught.failed) == 0 {
		return errors.New("the mutant survived")
	}
	if m.breaks != "" && !slices.ContainsFunc(caught.broken, func(b breach) bool { return b.property == m.breaks }) {
		return fmt.Errorf("the simulator found no breach of %s", m.breaks)
	}
	return nil
}
