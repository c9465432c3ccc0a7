package address

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

const mask = "xxxxx"

var (
	// user runs to the last @, since people leave "/", "#" and "@" in a password unescaped.
	user = regexp.MustCompile(`(?s)^((?:[^:/@]*://)?).*@`)
	// token is a path segment like those in which hosted services put a key.
	token  = regexp.MustCompile(`/[\w-]{20,}`)
	value  = regexp.MustCompile(`([?&#][^&=#]*=|[?&#])[^&#]*`)
	inText = regexp.MustCompile(`(?i)\b((?:https?|wss?)://)[^\s/"]*@`)
)

// Shown returns a URL as it may be printed: without its user and password, the
// values in its query, and what looks like a key in its path. The URL need not be valid.
func Shown(text string) string {
	text = user.ReplaceAllString(text, "${1}"+mask+"@")
	host := 0
	if at := strings.Index(text, "://"); at >= 0 {
		host = at + len("://")
	}
	return text[:host] + token.ReplaceAllString(value.ReplaceAllString(text[host:], "${1}"+mask), "/"+mask)
}

// Scrub hides the user and password of each URL in a text.
func Scrub(text string) string { return inText.ReplaceAllString(text, "${1}"+mask+"@") }

// Cause drops the URL that net/http and net/url put before the cause of an error.
func Cause(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
