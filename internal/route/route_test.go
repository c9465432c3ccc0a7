package route

import (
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
		{"/*", "GET", "/a", false},
	} {
		u, _ := url.Parse(tc.target)
		request, err := Of(tc.method, u)
		if err != nil || Match(tc.action, request) != tc.want {
			t.Errorf("%q on %q: want %t, error %v", tc.action, request, tc.want, err)
		}
	}
}

func TestAmbiguousPathsAreRefused(t *testing.T) {
	for _, target := range []string{"/a/../b", "/a/./b", "/a//b", "/a/%2E%2e/b", "/a%2fb", `/a/..\b`, "/a/..;/b", "/a/%252e", "a", "*"} {
		u, _ := url.Parse(target)
		if request, err := Of("GET", u); err == nil {
			t.Errorf("%s passed as %q", target, request)
		}
	}
}

func TestNarrower(t *testing.T) {
	want := []string{"GET /a/b?x", "GET /a/b", "GET /a/*", "GET /*"}
	got := slices.SortedFunc(slices.Values([]string{want[2], want[3], want[1], want[0]}), Narrower)
	if !slices.Equal(got, want) {
		t.Error(got)
	}
}
