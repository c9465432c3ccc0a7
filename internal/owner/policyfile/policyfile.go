// Package policyfile reads and validates an owner's policy, in YAML or JSON.
//
// Files that mean the same give the same [File], whatever their encoding,
// layout and order, so that saving a policy again never starts a new epoch.
package policyfile

import (
	"crypto/ed25519"
	"fmt"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The limits of a policy file. Lengths are measured after [Normalize].
const (
	MaxFileBytes       = 16 << 20
	MaxExpandedBytes   = 256 << 20 // with every alias written out
	MaxPolicyNameBytes = 64
	MaxNameBytes       = 128 // of an agent or a resource
	MaxActionBytes     = 1024
	MaxPermissions     = 65536 // over all resources, without repeats
	MaxCapacity        = uint64(1) << 62
	MinHold            = time.Millisecond
	MaxHold            = 8760 * time.Hour
)

// The values of [File.Witness].
const (
	WitnessOpening     = "opening"
	WitnessCertificate = "certificate"
	WitnessZK          = "zk"
)

// A File is a valid policy. Its names and actions have passed [Normalize].
type File struct {
	Name      string // public: it appears on the chain
	Witness   string
	Agents    map[string]ed25519.PublicKey // no two share a key
	Gateways  map[string]ed25519.PublicKey // those that may charge uses; no two share a key
	UTCOffset int32                        // minutes by which the calendar of periods is ahead of UTC
	Resources []Resource                   // sorted by Name
	Rules     Rules                        // empty without "rules"
	// Warnings name, by line, what is valid and cannot mean what was meant. They
	// have no part in the commitment.
	Warnings []string
}

// A Resource is what agents compete for.
type Resource struct {
	Name     string
	Capacity uint64        // 1 when absent: one-shot
	Dollars  bool          // whether the capacity is written in dollars, which only changes how it is shown
	Per      pb.Per        // how often the total starts again
	Within   string        // the resource that a reserve also takes from, if any
	Hold     time.Duration // 0 when absent: reservations are irrevocable
	Allow    []Permission  // sorted by agent, then action, without repeats
}

// A Permission lets one of [File.Agents] reserve a resource for one action.
type Permission struct {
	Agent, Action string
}

// Load reads the policy file at path. Mistakes in it are reported as in
//
//	ops.yaml:12: unknown agent "carol" ...
func Load(path string) (*File, error) { return LoadWith(path, nil) }

// LoadWith is [Load] for a file that may leave its keys to others.
func LoadWith(path string, keys Keys) (*File, error) {
	text, err := userfile.Read(path, MaxFileBytes)
	if err != nil {
		return nil, err
	}
	return parseText(path, text, keys)
}

// Parse is [Load] for a file already in memory. The name only labels errors.
func Parse(name string, raw []byte) (*File, error) { return ParseWith(name, raw, nil) }

// ParseWith is [LoadWith] for a file already in memory.
func ParseWith(name string, raw []byte, keys Keys) (*File, error) {
	if len(raw) > MaxFileBytes {
		return nil, fmt.Errorf("%s: larger than the limit of %s", name, userfile.Size(MaxFileBytes))
	}
	text, err := userfile.Decode(raw)
	if err != nil {
		return nil, userfile.InFile(name, err)
	}
	return parseText(name, text, keys)
}

// Normalize spells a name or action as a [File] does: in Unicode NFC, without
// space around it. Text from elsewhere needs it before any comparison.
func Normalize(text string) string {
	return norm.NFC.String(strings.TrimSpace(text))
}

func parseText(name string, text []byte, keys Keys) (*File, error) {
	parseTree := yamlTree
	if startsAsJSON.Match(text) {
		parseTree = jsonTree
	}
	root, err := parseTree(text)
	if err != nil {
		return nil, userfile.InFile(name, err)
	}
	d := keyReader{doubts: doubts{}}
	file, err := d.readPolicy(root, keys)
	if err != nil {
		return nil, userfile.InFile(name, err)
	}
	file.Warnings = d.lines(name)
	return file, nil
}
