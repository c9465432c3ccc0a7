package tests

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

var (
	guideBlock    = regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```$")
	guideAddress  = regexp.MustCompile(`\b(?:127\.0\.0\.1|localhost):\d+`)
	guideBasePort = regexp.MustCompile(`--base-port \d+`)
)

// runGuide runs the sh blocks of a page under docs/ as one bash script, in an
// empty folder and home, and returns what it printed. Every command must
// succeed, and the lines of the page's text blocks must be printed, in order.
//
// Each loopback address becomes a free one, and each --base-port becomes 0.
func runGuide(t *testing.T, page string) string {
	t.Helper()
	blocks := map[string]string{}
	for _, block := range guideBlock.FindAllStringSubmatch(string(readFile(t, "..", "docs", page)), -1) {
		blocks[block[1]] += block[2]
	}
	if blocks["sh"] == "" {
		t.Fatalf("%s has no commands", page)
	}
	script := guideBasePort.ReplaceAllString(withFreePorts(t, blocks["sh"]), "--base-port 0")

	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	dir := t.TempDir()
	log, err := os.Create(filepath.Join(t.TempDir(), "output"))
	check(t, err)
	const prelude = "set -euo pipefail\ntrap 'echo \"failed: $BASH_COMMAND\" >&2' ERR\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
	// The tests must not need curl, so this does what the guides use of it.
	const curl = `curl() (
  strict= method=GET headers= body=
  while [ $# -gt 0 ]; do
    case $1 in
      -fs) strict=1 ;;
      -s) ;;
      -H) headers+=$2$'\r\n'; shift ;;
      -d) method=POST body=$2; shift ;;
      *) url=${1#http://} ;;
    esac
    shift
  done
  address=${url%%/*}
  exec 3<> "/dev/tcp/${address%:*}/${address#*:}" || exit 7
  printf '%s /%s HTTP/1.0\r\nHost: %s\r\nContent-Length: %d\r\n%s\r\n%s' $method "${url#*/}" "$address" ${#body} "$headers" "$body" >&3
  read -r _ status _ <&3 && [[ -z $strict || $status = 200 ]] && sed '1,/^\r$/d' <&3
) 2> /dev/null
`
	bash := exec.CommandContext(ctx, "bash", "-c", prelude+curl+script)
	bash.Dir, bash.Stdout, bash.Stderr = dir, log, log
	bash.Env = command(ctx, filepath.Join(dir, "home")).Env
	bash.Env = append(bash.Env, "PATH="+filepath.Dir(binaryPath())+string(os.PathListSeparator)+os.Getenv("PATH"))
	// A script that runs out of time must not leave its servers behind.
	bash.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	bash.Cancel = func() error { return syscall.Kill(-bash.Process.Pid, syscall.SIGKILL) }
	err = bash.Run()
	check(t, log.Close())
	printed := string(readFile(t, log.Name()))
	if err != nil {
		t.Fatalf("%s: %v\n%s", page, err, printed)
	}
	rest := printed
	for line := range strings.Lines(blocks["text"]) {
		var found bool
		if _, rest, found = strings.Cut(rest, strings.TrimSpace(line)); !found {
			t.Fatalf("%s shows %q, and its commands print\n%s", page, line, printed)
		}
	}
	return printed
}

func withFreePorts(t *testing.T, script string) string {
	t.Helper()
	chosen := map[string]string{}
	return guideAddress.ReplaceAllStringFunc(script, func(address string) string {
		if address = strings.Replace(address, "localhost", "127.0.0.1", 1); chosen[address] == "" {
			chosen[address] = freeGuideAddress(t)
		}
		return chosen[address]
	})
}

// freeGuideAddress counts up from a port above those of testnets, and below those
// that the system hands out, so that nothing takes it before the script does.
func freeGuideAddress(t *testing.T) string {
	t.Helper()
	for range 1000 {
		address := "127.0.0.1:" + strconv.Itoa(27000+(os.Getpid()*50+int(guidePorts.Add(1)))%5000)
		if listener, err := net.Listen("tcp", address); err == nil {
			listener.Close()
			return address
		}
	}
	t.Fatal("no port is free")
	return ""
}

var guidePorts atomic.Int64

func TestGuideGuardAnAPI(t *testing.T) {
	t.Parallel()
	printed := runGuide(t, "guard-an-api.md")
	if strings.Count(printed, "msg=received") != 2 {
		t.Fatalf("the API does not get two requests:\n%s", printed)
	}
}
