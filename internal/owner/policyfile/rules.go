package policyfile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// Limits on rules and attributes.
const (
	MaxRulesBytes     = 64 << 10
	MaxAttributeDepth = 8
)

// Rules narrow a certificate policy's allow lists.
type Rules struct {
	Policies cedar.PolicyList
	// Agents and Resources hold the hidden attributes, by name.
	Agents, Resources map[string]cedar.Record
}

var cedarPosition = regexp.MustCompile(`<input>:(\d+):\d+`)

func readRules(n *yaml.Node, witness string) (cedar.PolicyList, error) {
	if witness != WitnessCertificate {
		return nil, errorAt(n, `"rules" need "witness: certificate": no other witness can attest them`)
	}
	v := resolve(n)
	if v.Kind != yaml.ScalarNode || v.Tag == nullTag {
		return nil, wrongKind(n, `"rules"`, `Cedar text, below "rules: |"`)
	}
	if len(v.Value) > MaxRulesBytes {
		return nil, errorAt(n, `"rules" are over the limit of %s`, userfile.Size(MaxRulesBytes))
	}
	// Names and attributes are in NFC, and a forbid in another form would miss them.
	text := norm.NFC.String(v.Value)
	policies, err := cedar.NewPolicyListFromBytes("", []byte(text))
	if err != nil {
		var within int
		if at := cedarPosition.FindStringSubmatch(err.Error()); at != nil {
			within, _ = strconv.Atoi(at[1]) // the pattern admits only digits
		}
		return nil, ruleError(v, within, "invalid Cedar: %.300s", cedarPosition.ReplaceAllString(err.Error(), "this line"))
	}
	if err := checkRules(v, text); err != nil {
		return nil, err
	}
	if len(policies) == 0 {
		return nil, errorAt(n, `"rules" hold no rule; is the file cut short? remove the key to have none`)
	}
	return policies, nil
}

// ruleError is for a line of the rules' text. Only a literal block keeps the file's lines.
func ruleError(rules *yaml.Node, within int, format string, args ...any) error {
	line := rules.Line
	if rules.Style == yaml.LiteralStyle {
		line += within
	}
	return &userfile.LineError{Line: line, Err: fmt.Errorf(format, args...)}
}

// cedarToken matches a string, a comment, or the type in `T::"id"` and `is T`.
var cedarToken = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|//.*|(\w+(?:::\w+)*)\s*::|\bis\s+(\w+(?:::\w+)*)`)

// checkRules refuses valid Cedar in which a forbid would silently never apply.
func checkRules(rules *yaml.Node, text string) error {
	folds := rules.Style != yaml.LiteralStyle && rules.Style != yaml.DoubleQuotedStyle
	for _, at := range cedarToken.FindAllStringSubmatchIndex(text, -1) {
		if folds && strings.HasPrefix(text[at[0]:], "//") {
			return ruleError(rules, 0, `YAML joins the lines of these "rules", so a comment would hide the rules after it; write "rules: |"`)
		}
		start, end := max(at[2], at[4]), max(at[3], at[5])
		if start >= 0 && !slices.Contains([]string{"Agent", "Action", "Resource"}, text[start:end]) {
			return ruleError(rules, 1+strings.Count(text[:start], "\n"), "unknown type %s in a rule; expected Agent, Action or Resource", quote(text[start:end]))
		}
	}
	return nil
}

// addAttributes reads the "attributes" of an agent or a resource, if it has any.
func addAttributes(to map[string]cedar.Record, name string, n *yaml.Node) (err error) {
	if n != nil {
		to[name], err = readRecord(n, `"attributes"`, 1)
	}
	return err
}

func readRecord(n *yaml.Node, what string, depth int) (cedar.Record, error) {
	list, err := entries(n, what, `lines of "name: value"`)
	if err != nil {
		return cedar.Record{}, err
	}
	values := cedar.RecordMap{}
	for _, e := range list {
		if values[cedar.String(e.name)], err = readAttribute(e.value, "attribute "+quote(e.name), depth); err != nil {
			return cedar.Record{}, err
		}
	}
	return cedar.NewRecord(values), nil
}

var integer = regexp.MustCompile(`^(0|-?[1-9][0-9]*)$`)

// readAttribute takes true, false and whole numbers as such, unless quoted.
func readAttribute(n *yaml.Node, what string, depth int) (cedar.Value, error) {
	v := resolve(n)
	switch {
	case depth > MaxAttributeDepth:
		return nil, errorAt(n, "%s is nested deeper than the limit of %d", what, MaxAttributeDepth)
	case v.Kind == yaml.MappingNode:
		return readRecord(n, what, depth+1)
	case v.Kind == yaml.SequenceNode:
		var members []cedar.Value
		for _, item := range v.Content {
			member, err := readAttribute(item, what, depth+1)
			if err != nil {
				return nil, err
			}
			members = append(members, member)
		}
		return cedar.NewSet(members...), nil
	case v.Tag == nullTag:
		return nil, wrongKind(n, what, "text, a whole number, true, false, a list or a mapping")
	case v.Tag == "!!bool":
		return cedar.Boolean(strings.EqualFold(v.Value, "true")), nil
	case v.Tag == "!!int" || v.Tag == "!!float":
		number, err := strconv.ParseInt(v.Value, 10, 64)
		if err != nil || !integer.MatchString(v.Value) {
			return nil, errorAt(n, "%s is %s; write a plain whole number, or put it in quotes if it is text", what, quote(v.Value))
		}
		return cedar.Long(number), nil
	}
	// A rule that compares such a word with true would silently never match.
	if v.Style == 0 && ambiguousWord.MatchString(v.Value) {
		return nil, errorAt(n, "%s is %s; write true or false, or put it in quotes if it is text", what, quote(v.Value))
	}
	return cedar.String(Normalize(v.Value)), nil
}

var ambiguousWord = regexp.MustCompile(`^(?i:yes|no|on|off)$`)
