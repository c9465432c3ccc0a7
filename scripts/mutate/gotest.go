package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// suites returns the arguments of go test for some mutants: the tests that must
// catch them, and unless quick, others that may. If quick, the simulator also stops
// at the breach that is sought.
func suites(quick bool, of ...mutant) (all [][]string) {
	for _, m := range of {
		if m.breaks == "" {
			all = append(all, []string{"-run", "^" + m.fails.name + "$", "./" + m.fails.dir})
		}
	}
	if len(all) == len(of) {
		return all
	}
	simulator := []string{"-run", "^TestSchedules$", "./internal/lab/sim", "-sim.count=" + schedules, "-sim.until=" + of[0].breaks}
	if quick {
		return append(all, simulator)
	}
	return append(all, simulator, []string{"-short", "./abci", "./authz", "./fairmempool"})
}

// schedules is how many a mutant may survive. The rarest shows in one of some hundreds.
const schedules = "3000"

type findings struct {
	// failed names the top-level tests that failed.
	failed []string
	broken []breach
}

type breach struct{ property, where string }

var brokenLine = regexp.MustCompile(`broken: ([a-z ]+), (in \d+ of \d+ schedules.*)`)

// test runs suites on a mutant.
func test(m mutant, suites [][]string) (f findings, err error) {
	dir, err := os.MkdirTemp("", "mutant")
	if err != nil {
		return f, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	overlay, err := m.writeOverlay(dir)
	if err != nil {
		return f, err
	}
	for _, suite := range suites {
		var stderr strings.Builder
		cmd := exec.Command("go", append([]string{"test", "-json", "-vet=off", "-count=1", "-overlay", overlay}, suite...)...)
		cmd.Stderr = &stderr
		out, exit := cmd.Output()
		before := len(f.failed)
		if err := f.read(bytes.NewReader(out)); err != nil {
			return f, err
		}
		if exit != nil && len(f.failed) == before {
			return f, fmt.Errorf("go test failed outside any test: %w\n%s", exit, &stderr)
		}
	}
	slices.Sort(f.failed)
	return f, nil
}

func (m mutant) writeOverlay(dir string) (string, error) {
	files, err := m.apply(".")
	if err != nil {
		return "", err
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for name, content := range files {
		overlay.Replace[name] = filepath.Join(dir, strings.ReplaceAll(name, "/", "_"))
		if err := os.WriteFile(overlay.Replace[name], []byte(content), 0o600); err != nil {
			return "", err
		}
	}
	data, err := json.Marshal(overlay)
	if err != nil {
		return "", err
	}
	name := filepath.Join(dir, "overlay.json")
	return name, os.WriteFile(name, data, 0o600)
}

// read takes in the output of go test -json.
func (f *findings) read(r io.Reader) error {
	var compiler strings.Builder
	for events := json.NewDecoder(r); events.More(); {
		var e struct{ Action, Package, Test, Output string }
		if err := events.Decode(&e); err != nil {
			return fmt.Errorf("reading the output of go test: %w", err)
		}
		switch found := brokenLine.FindStringSubmatch(e.Output); {
		case e.Action == "build-output":
			compiler.WriteString(e.Output)
		case e.Action == "build-fail":
			return fmt.Errorf("it does not compile:\n%s", &compiler)
		case e.Action == "fail" && e.Test != "" && !strings.Contains(e.Test, "/"):
			f.failed = append(f.failed, path.Base(e.Package)+"."+e.Test)
		case found != nil:
			f.broken = append(f.broken, breach{found[1], found[2]})
		}
	}
	return nil
}
