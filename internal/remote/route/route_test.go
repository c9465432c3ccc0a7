package route

import (
	"fmt"
	"net/url"
	"slices"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, tc := range []struct {
		action, method, target string
		want                   bool
	}{
		{"POST /v1/deploy", "POST", "/v1/deploy", true},
		{"POST /v1/deploy", "POST", "/v1/deploy?env=prod", true},
		{"POST /v1/deploy", "GET", "/v1/deploy", false},
		{"POST /v1/deploy", "POST", "/v1/deploy/", false},
		{"POST /v1/deploy", "POST", "/v1/deployment", false},
		{"POST /v1/deploy?env=test", "POST", "/v1/deploy?env=test", true},
		{"POST /v1/deploy?env=test", "POST", "/v1/deploy?env=test&env=prod", false},
		{"POST /v1/deploy?", "POST", "/v1/deploy", true},
		{"POST /v1/deploy?", "POST", "/v1/deploy?x", false},
		{"GET /files/*", "GET", "/files/a/b", true},
		{"GET /files/*", "GET", "/files", false},
		{"GET /files/*", "GET", "/filesystem/a", false},
		{"GET /*", "GET", "http://host", true},
		{"GET /files/*", "GET", "/files/a%20b%C3%A9%3F?q=%64", true},
		{"/*", "GET", "/a", false},
		{"POST /jobs/{id}/run", "POST", "/jobs/7/run?x", true},
		{"POST /jobs/:id/run", "POST", "/jobs/7/run", true},
		{"POST /jobs/<int:id>/{{verb}}", "POST", "/jobs/7/run", true},
		{"POST /jobs/{id}/run", "POST", "/jobs/7/8/run", false},
		{"POST /jobs/{id}", "POST", "/jobs/7/run", false},
		{"POST /jobs/{id}", "POST", "/jobs/", false},
		{"GET /jobs/{id}/*", "GET", "/jobs/7/a/b", true},
		{"POST /jobs/:job-id/run", "POST", "/jobs/7/run", true},
		{"GET /jobs/:id.json", "GET", "/jobs/7.json", true},
		{"GET /jobs/:id.json", "GET", "/jobs/.json", false},
		{"GET /diff/{base}...{head}", "GET", "/diff/a...b", true},
		{"GET /diff/{base}...{head}", "GET", "/diff/a..b", false},
		{"POST /models/{model}:generate", "POST", "/models/ft:a:generate", true},
		{"POST /models/{model}:generate", "POST", "/models/a:delete", false},
		{"POST /models/a:generate", "POST", "/models/a:delete", false},
		// Only an action that spells an encoded slash allows one.
		{"GET /models/meta%2Fllama", "GET", "/models/meta%2fllama", true},
		{"GET /models/meta%2F{name}/*", "GET", "/models/meta%2Fllama/a", true},
		{"GET /models/meta%2F{name}", "GET", "/models/meta%2Fllama%2Fdelete", false},
		{"GET /models/meta%2Fllama", "GET", "/models/meta/llama", false},
		{"GET /models/meta/llama", "GET", "/models/meta%2Fllama", false},
		{"GET /models/{name}", "GET", "/models/meta%2Fllama", false},
		{"GET /models/*", "GET", "/models/meta%2fllama", false},
	} {
		u, _ := url.Parse(tc.target)
		request, err := Of(tc.method, u)
		if err != nil || Match(tc.action, request) != tc.want {
			t.Errorf("%q on %q: want %t, error %v", tc.action, request, tc.want, err)
		}
	}
}

func TestAmbiguousPathsAreRefused(t *testing.T) {
	for _, target := range []string{"/a/../b", "/a/./b", "/a//b", "/a/%2E%2e/b", "/a%2f..%2Fb", "/a/%2fb", `/a/..\b`, "/a/..;/b", "/a/%252e", "a", "*",
		"/v1/%64eploy", "/v1/deplo%79", "/%41", "/v%31", "/a%2Db", "/a%5fb", "/%7E", "/a%20%62"} {
		u, _ := url.Parse(target)
		if request, err := Of("GET", u); err == nil {
			t.Errorf("%s passed as %q", target, request)
		}
	}
}

func TestNarrower(t *testing.T) {
	want := []string{"GET /a/bc?x", "GET /a/bc", "GET /a/{a-long-name}c", "GET /a/:x?x", "GET /a/{x}", "GET /a/*", "GET /{x}/bc", "GET /*"}
	got := slices.Clone(want)
	slices.Reverse(got)
	slices.SortFunc(got, Narrower)
	if !slices.Equal(got, want) {
		t.Error(got)
	}
}

func TestCovers(t *testing.T) {
	for _, tc := range []struct {
		broad, narrow string
		want          bool
	}{
		{"POST /v1/*", "POST /v1/deploy", true},
		{"POST /*", "POST /v1/a/b?x", true},
		{"POST /*", "POST /", true},
		{"POST /*", "POST /v1/*", true},
		{"POST /v1/*", "POST /v1/*?x", true},
		{"POST /v1/*?x", "POST /v1/a", true},
		{"POST /v1/*?x", "POST /v1/a?x", true},
		{"POST /v1/chat", "POST /v1/chat?model=big", true},
		{"POST /v1/*?x", "POST /v1/a?y", false},
		{"POST /v1/*", "GET /v1/deploy", false},
		{"POST /v1/*", "POST /v1", false},
		{"POST /v1/*", "POST /v10/a", false},
		{"/*", "/a", false},
		{"POST /jobs/{id}/run", "POST /jobs/7/run", true},
		{"POST /jobs/{id}", "POST /jobs/{id}:cancel", true},
		{"POST /{kind}/*", "POST /jobs/:id/run", true},
		{"POST /jobs/{id}/run", "POST /jobs/7/stop", false},
		{"POST /jobs/*", "POST /jobs/a%2Fb", false},
	} {
		var want []Cover
		if tc.want {
			want = []Cover{{tc.broad, tc.narrow}}
		}
		if got := Covers([]string{tc.narrow, tc.broad}); !slices.Equal(got, want) {
			t.Errorf("%q and %q give %q", tc.broad, tc.narrow, got)
		}
	}
}

func TestOneRouteUnderTwoNamesIsACover(t *testing.T) {
	if got := Covers([]string{"GET /a/{id}", "GET /a/:key"}); !slices.Equal(got, []Cover{{"GET /a/{id}", "GET /a/:key"}}) {
		t.Error(got)
	}
}

func TestCoversOfTheLargestPolicy(t *testing.T) {
	var actions []string
	for i := range 65536 / 2 {
		actions = append(actions, fmt.Sprintf("GET /%d/*", i), fmt.Sprintf("GET /%d/a", i))
	}
	if got := Covers(actions); len(got) != len(actions)/2 || got[7] != (Cover{"GET /7/*", "GET /7/a"}) {
		t.Fatalf("got %d covers", len(got))
	}
}
