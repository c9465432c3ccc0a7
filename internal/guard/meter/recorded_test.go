package meter_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// TestRecordings checks the meter against real answers, in the folder that
// FAIRBIND_RECORDINGS names. Its answers.jsonl has an "api", a "body" and a
// "want" on each line. A table in its README.md has each .sse file, whose name
// begins with its API, and the input and output tokens.
func TestRecordings(t *testing.T) {
	t.Parallel()
	dir := os.Getenv("FAIRBIND_RECORDINGS")
	if dir == "" {
		t.Skip("FAIRBIND_RECORDINGS is not set")
	}
	read := func(name string) string {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	check := func(name, body string, in, out uint64) (tokens llmapi.Tokens) {
		for api, r := range map[string]request{
			"openai-chat": unasked, "openai-responses": responses, "openai-embeddings": embeddings, "anthropic": messages, "gemini": generate,
		} {
			if !strings.HasPrefix(name, api) {
				continue
			}
			call := r.begin(t, meter.Options{})
			for i, split := range splits(body) {
				got, _ := pass(call, 200, nil, split)
				if tokens = got.Usage.Total(); got.Basis != meter.Reported || got.Cost != in+out || tokens.In() != in {
					t.Errorf("%s %.400s, split %d: %+v, want %d and %d", name, body, i, got, in, out)
					break
				}
			}
		}
		if tokens == nil {
			t.Errorf("%s is of no known API", name)
		}
		return tokens
	}
	bodies := strings.Split(strings.TrimSpace(read("answers.jsonl")), "\n")
	for _, line := range bodies {
		var a struct {
			API  string
			Body json.RawMessage
			Want map[string]uint64
		}
		if err := json.Unmarshal([]byte(line), &a); err != nil {
			t.Fatal(err)
		}
		got := check(a.API, string(a.Body), a.Want["input_tokens"], a.Want["output_tokens"])
		if got[llmapi.CacheRead] != a.Want["cache_read_tokens"] || got[llmapi.CacheWrite]+got[llmapi.CacheWriteHour] != a.Want["cache_write_tokens"] {
			t.Errorf("%s: %v", line, got)
		}
	}
	streams := regexp.MustCompile("`(.+\\.sse)` \\| (\\d+) \\| (\\d+)").FindAllStringSubmatch(strings.ReplaceAll(read("README.md"), ",", ""), -1)
	for _, row := range streams {
		in, _ := strconv.ParseUint(row[2], 10, 64)
		out, _ := strconv.ParseUint(row[3], 10, 64)
		check(row[1], read(row[1]), in, out)
	}
	t.Logf("%d bodies and %d streams", len(bodies), len(streams))
}
