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

	"github.com/fairbind/fairbind/internal/base/spelling"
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
	// Retyped, if set, is a second reading that must allow as well: the rules and
	// attributes after spelling.Retyped. So a no-break space cannot defeat a forbid.
	Retyped *Rules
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
	text := rulesText(v)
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

// rulesText is in NFC, as names and attributes are: a forbid in another form would miss them.
func rulesText(rules *yaml.Node) string { return norm.NFC.String(rules.Value) }

// ruleLine places a line of the rules' text. Only a literal block keeps the file's lines.
func ruleLine(rules *yaml.Node, within int) int {
	if rules.Style == yaml.LiteralStyle {
		return rules.Line + within
	}
	return rules.Line
}

func ruleError(rules *yaml.Node, within int, format string, args ...any) error {
	return &userfile.LineError{Line: ruleLine(rules, within), Err: fmt.Errorf(format, args...)}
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
func (d doubts) addAttributes(to map[string]cedar.Record, name string, n *yaml.Node) (err error) {
	if n != nil {
		to[name], err = d.readRecord(n, `"attributes"`, 1)
	}
	return err
}

func (d doubts) readRecord(n *yaml.Node, what string, depth int) (cedar.Record, error) {
	list, err := entries(n, what, `lines of "name: value"`)
	if err != nil {
		return cedar.Record{}, err
	}
	values := cedar.RecordMap{}
	for _, e := range list {
		d.text(e.key.Line, "attribute", e.name)
		if values[cedar.String(e.name)], err = d.readAttribute(e.value, "attribute "+quote(e.name), depth); err != nil {
			return cedar.Record{}, err
		}
	}
	return cedar.NewRecord(values), nil
}

// readAttribute takes true, false and whole numbers as such, unless quoted.
func (d doubts) readAttribute(n *yaml.Node, what string, depth int) (cedar.Value, error) {
	v := resolve(n)
	switch {
	case depth > MaxAttributeDepth:
		return nil, errorAt(n, "%s is nested deeper than the limit of %d", what, MaxAttributeDepth)
	case v.Kind == yaml.MappingNode:
		return d.readRecord(n, what, depth+1)
	case v.Kind == yaml.SequenceNode:
		var members []cedar.Value
		for _, item := range v.Content {
			member, err := d.readAttribute(item, what, depth+1)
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
		number, ok := spelling.Whole(v.Value)
		// In YAML, 12e3 and 2.0 may be a hash and a version that lack their quotes.
		if !ok || (v.Tag == "!!float" && !strings.Contains(v.Value, "e+")) {
			return nil, errorAt(n, "%s is %s; write a plain whole number, or put it in quotes if it is text", what, quote(v.Value))
		}
		return cedar.Long(number), nil
	}
	// A rule that compares such a word with true would silently never match.
	if v.Style == 0 && ambiguousWord.MatchString(v.Value) {
		return nil, errorAt(n, "%s is %s; write true or false, or put it in quotes if it is text", what, quote(v.Value))
	}
	d.text(n.Line, "the value", Normalize(v.Value))
	return cedar.String(Normalize(v.Value)), nil
}

var ambiguousWord = regexp.MustCompile(`^(?i:yes|no|on|off)$`)
