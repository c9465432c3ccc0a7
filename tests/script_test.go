package tests

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestScripts runs testdata/*.txtar. Each script has a home of its own on the
// shared testnet, and a policy name of its own in $POLICY.
func TestScripts(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireUniqueNames: true,
		Setup: func(env *testscript.Env) error {
			home := filepath.Join(env.WorkDir, "home")
			env.Setenv("PATH", filepath.Dir(binaryPath()))
			env.Setenv("FAIRBIND_HOME", home)
			env.Setenv("POLICY", uniquePolicy())
			env.Setenv("CHAIN", n.config.ChainID)
			env.Setenv("NODE1", n.config.Nodes[1])
			return errors.Join(os.Mkdir(home, 0o700), os.WriteFile(filepath.Join(home, "client.toml"), n.config.Encode(), 0o644))
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits":   scriptCommand("CODE PROGRAM ARG...", exits),
			"capture": scriptCommand("VARIABLE REGEXP", capture),
			"newkeys": scriptCommand("NAME...", newKeys),
			"expand":  scriptCommand("FILE...", expand),
			"edit":    scriptCommand("FROM TO REGEXP REPLACEMENT", edit),
			"resave":  scriptCommand("FROM TO bom|crlf|utf16", resave),
			"mode":    scriptCommand("OCTAL FILE...", mode),
		},
	})
}

func scriptCommand(usage string, f func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		want := len(strings.Fields(usage))
		if negated || len(args) < want || (len(args) > want && !strings.HasSuffix(usage, "...")) {
			ts.Fatalf("want %s, without !", usage)
		}
		f(ts, args)
	}
}

// exits is exec with an exact exit code.
func exits(ts *testscript.TestScript, args []string) {
	code, err := 0, ts.Exec(args[1], args[2:]...)
	if e, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = e.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// capture sets a variable to the first group of a match in stdout.
func capture(ts *testscript.TestScript, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("stdout has no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// newKeys makes keys, and puts each public key in a variable of its name.
func newKeys(ts *testscript.TestScript, names []string) {
	for _, name := range names {
		ts.Check(ts.Exec("fairbind", "key", "new", name))
		ts.Setenv(name, strings.TrimSpace(ts.ReadFile("stdout")))
	}
}

func writeScriptFile(ts *testscript.TestScript, name, text string) {
	ts.Check(os.WriteFile(ts.MkAbs(name), []byte(text), 0o600))
}

// expand fills in the variables in files.
func expand(ts *testscript.TestScript, files []string) {
	for _, file := range files {
		writeScriptFile(ts, file, os.Expand(ts.ReadFile(file), ts.Getenv))
	}
}

// edit copies a file with a change, which must apply.
func edit(ts *testscript.TestScript, args []string) {
	text := ts.ReadFile(args[0])
	edited := regexp.MustCompile(args[2]).ReplaceAllString(text, args[3])
	if edited == text {
		ts.Fatalf("the edit changes nothing in %s", args[0])
	}
	writeScriptFile(ts, args[1], edited)
}

// resave copies a file as another editor would save it.
func resave(ts *testscript.TestScript, args []string) {
	text := ts.ReadFile(args[0])
	switch args[2] {
	case "bom":
		text = "\ufeff" + text
	case "crlf":
		text = strings.ReplaceAll(text, "\n", "\r\n")
	case "utf16":
		data, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
		ts.Check(err)
		text = string(data)
	default:
		ts.Fatalf("unknown form %q", args[2])
	}
	writeScriptFile(ts, args[1], text)
}

// mode asserts the permissions of files.
func mode(ts *testscript.TestScript, args []string) {
	for _, file := range args[1:] {
		info, err := os.Stat(ts.MkAbs(file))
		ts.Check(err)
		if got := fmt.Sprintf("%04o", info.Mode().Perm()); got != args[0] {
			ts.Fatalf("%s has mode %s, want %s", file, got, args[0])
		}
	}
}
