package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

const (
	maxCredentialBytes = 16 << 10
	// After the upstream has rejected the credential on maxRejections calls of one
	// agent in a row, that agent is told not to spend for rejectionPause.
	maxRejections  = 3
	rejectionPause = 30 * time.Second
)

var (
	quoted      = regexp.MustCompile(`^(?:"(.*)"|'(.*)'|“(.*)”)$`)
	assignment  = regexp.MustCompile(`^(export +)?[A-Z][A-Z0-9]*_[A-Z0-9_]*=[^=]`)
	placeholder = regexp.MustCompile(`(?i)^(bearer|basic|token)$|(^| )(\$\{?\w+\}?|\$\(.*\)|<.*>|\{\{.*\}\})$`)
)

// cleanCredential takes the value of a header out of what people paste: the whole
// line, in quotes, or with characters from a web page. No error shows any of it.
func cleanCredential(header, text string) (string, error) {
	unquote := func(text string) string { return quoted.ReplaceAllString(strings.TrimSpace(text), "$1$2$3") }
	text = unquote(spelling.Retyped(text))
	if name, value, ok := strings.Cut(text, ":"); ok && strings.EqualFold(name, header) {
		text = unquote(value)
	}
	if !httpguts.ValidHeaderFieldValue(text) {
		return "", errors.New("the credential has a line break or a control character: give only the header's value")
	}
	return text, nil
}

// doubtCredential says why an upstream will most likely reject a credential.
func doubtCredential(header, value string) string {
	switch {
	case assignment.MatchString(value):
		return "the credential looks like NAME=VALUE; give only the header's value"
	case placeholder.MatchString(value):
		return "the credential lacks its token, or has a placeholder for it"
	case value != "" && strings.EqualFold(header, "Authorization") && !strings.Contains(value, " "):
		return `the credential is one word, and most APIs want a scheme before it, such as "Bearer "`
	}
	return ""
}

func (o Options) loadCredential() (string, error) {
	if o.CredentialFile == "" {
		return cleanCredential(o.CredentialHeader, o.Credential)
	}
	data, err := userfile.Read(o.CredentialFile, maxCredentialBytes)
	if err != nil {
		return "", err
	}
	value, err := cleanCredential(o.CredentialHeader, string(data))
	if err != nil {
		return "", userfile.InFile(o.CredentialFile, err)
	}
	if value == "" {
		return "", fmt.Errorf("%s holds no credential", o.CredentialFile)
	}
	return value, nil
}

// A credential is the gateway's own for the upstream, as it stands.
type credential struct {
	header string
	*userfile.Followed[string]

	mu sync.Mutex
	// rejected is the value that streaks are about.
	rejected string
	streaks  map[string]streak
}

// A streak is one agent's calls in a row that got 401. It is kept for each agent,
// so that one whose requests provoke a 401 cannot hold up the others.
type streak struct {
	count int
	last  time.Time
}

func followCredential(o Options) (*credential, error) {
	var paths []string
	if o.CredentialFile != "" {
		paths = []string{o.CredentialFile}
	}
	var known string
	followed, err := userfile.Follow(func() (string, error) {
		value, err := o.loadCredential()
		if api := o.api(); api != nil && strings.EqualFold(o.CredentialHeader, api.CredentialHeader) && !placeholder.MatchString(value) {
			value = api.Credential(value)
		}
		if err != nil || value == known {
			return value, err
		}
		if known != "" {
			o.Log.Info("the credential has changed")
		}
		if doubt := doubtCredential(o.CredentialHeader, value); doubt != "" {
			o.Log.Warn(doubt)
		}
		known = value
		return value, nil
	}, func(err error) { o.Log.Error("keeping the old credential", "reason", err.Error()) }, paths...)
	return &credential{header: o.CredentialHeader, Followed: followed, streaks: map[string]streak{}}, err
}

// answered notes the upstream's status for a request that carried a value.
func (c *credential) answered(agent, value string, status int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if status != http.StatusUnauthorized || value == "" {
		delete(c.streaks, agent)
		return
	}
	if value != c.rejected {
		c.rejected = value
		clear(c.streaks)
	}
	c.streaks[agent] = streak{c.streaks[agent].count + 1, time.Now()}
}

// doomed says why an agent's next call would pay for another 401.
func (c *credential) doomed(agent string) string {
	value := c.Get()
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.streaks[agent]; value == c.rejected && s.count >= maxRejections && time.Since(s.last) < rejectionPause {
		return fmt.Sprintf("the upstream answered this agent's last %d calls with 401, so the gateway's operator must check its credential; try again in %s", s.count, rejectionPause)
	}
	return ""
}
