package catchup

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

const maxSettingsBytes = 1 << 20

// settings returns the settings file with the plan in it. The file is its
// operator's, so every other line and comment stays.
func (p Plan) settings(path string) ([]byte, error) {
	data, err := userfile.Read(path, maxSettingsBytes)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(strings.TrimRight(string(data), "\n"), "\n")
	var quoted []string
	for _, url := range p.RPCServers {
		quoted = append(quoted, fmt.Sprintf("%q", url))
	}
	for _, s := range [][3]string{
		{"p2p", "persistent_peers", fmt.Sprintf("%q", strings.Join(p.Peers, ","))},
		{"statesync", "enable", "true"},
		{"statesync", "rpc_servers", "[" + strings.Join(quoted, ", ") + "]"},
		{"statesync", "trust_height", fmt.Sprint(p.TrustHeight)},
		{"statesync", "trust_hash", fmt.Sprintf("%q", p.TrustHash)},
		// The least that CometBFT allows. It asks again if it finds nothing.
		{"statesync", "discovery_time", `"5s"`},
	} {
		lines = set(lines, s[0], s[1], s[2])
	}
	edited := []byte(strings.Join(lines, "\n") + "\n")
	if err := toml.Unmarshal(edited, new(map[string]any)); err != nil {
		return nil, fmt.Errorf("cannot edit %s: give [p2p] and [statesync] a table each, with one line to a setting; %w", path, ErrUnfit)
	}
	return edited, nil
}

var tableLine = regexp.MustCompile(`^\s*\[\s*([^\]\s]+)\s*\]`)

// set replaces a key's line, or adds one at the end of its table.
func set(lines []string, table, key, value string) []string {
	line, inside, end := key+" = "+value, false, -1
	for i, text := range lines {
		if header := tableLine.FindStringSubmatch(text); header != nil {
			inside = header[1] == table
		}
		if !inside || strings.TrimSpace(text) == "" {
			continue
		}
		if name, _, _ := strings.Cut(text, "="); strings.TrimSpace(name) == key {
			lines[i] = line
			return lines
		}
		end = i + 1
	}
	if end < 0 {
		return append(lines, "", "["+table+"]", line)
	}
	return slices.Insert(lines, end, line)
}
