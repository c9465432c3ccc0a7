package policyfile

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

// cedarString matches a comment, or a string with the type of the entity that it names.
var cedarString = regexp.MustCompile(`//.*|(?:(\w+)\s*::\s*)?"((?:[^"\\]|\\.)*)"`)

// rules looks for what a rule names or compares, and can never find.
func (d doubts) rules(n *yaml.Node, file *File) {
	names := map[string][]string{"Agent": slices.Sorted(maps.Keys(file.Agents))}
	for _, r := range file.Resources {
		names["Resource"] = append(names["Resource"], r.Name)
		for _, allowed := range r.Allow {
			names["Action"] = append(names["Action"], allowed.Action)
		}
	}
	slices.Sort(names["Action"])
	names["Action"] = slices.Compact(names["Action"])
	text := rulesText(n)
	for _, at := range cedarString.FindAllStringSubmatchIndex(text, -1) {
		if at[4] < 0 || len(d) > maxDoubts {
			continue
		}
		line, literal := ruleLine(n, 1+strings.Count(text[:at[0]], "\n")), text[at[4]:at[5]]
		d.text(line, "the rule's text", literal)
		if kind := text[max(at[2], 0):max(at[3], 0)]; kind != "" && !strings.Contains(literal, `\`) {
			if _, found := slices.BinarySearch(names[kind], literal); !found {
				d.add(line, "a rule names %s::%s, which the policy lacks; %s", kind, quote(literal), spelling.Suggest(literal, names[kind], "it matches nothing"))
			}
		}
	}
	held := map[cedar.String]attributeValues{"principal": valuesOf(file.Rules.Agents), "resource": valuesOf(file.Rules.Resources), "context": nil}
	for _, p := range file.Rules.Policies {
		c := ruleCheck{d, ruleLine(n, p.Position().Line), held}
		for _, condition := range p.AST().Conditions {
			ast.Inspect(ast.NewNode(condition.Body), c.visit)
		}
	}
}

// attributeValues holds the values that each attribute has anywhere, by gist.
// The members of a set count too.
type attributeValues map[string]*valueSet

type valueSet struct {
	kinds  map[string]bool
	byGist map[string][]cedar.Value
}

func valuesOf(records map[string]cedar.Record) attributeValues {
	all := attributeValues{}
	for _, name := range slices.Sorted(maps.Keys(records)) {
		for key, value := range records[name].All() {
			set := all[string(key)]
			if set == nil {
				set = &valueSet{map[string]bool{}, map[string][]cedar.Value{}}
				all[string(key)] = set
			}
			set.kinds[kindOf(value)] = true
			members := []cedar.Value{value}
			if list, ok := value.(cedar.Set); ok {
				members = list.Slice()
			}
			for _, v := range members {
				const enough = 8
				if gist := gistOf(v); len(set.byGist[gist]) < enough && !slices.ContainsFunc(set.byGist[gist], v.Equal) {
					set.byGist[gist] = append(set.byGist[gist], v)
				}
			}
		}
	}
	return all
}

func gistOf(v cedar.Value) string {
	if text, ok := v.(cedar.String); ok {
		return spelling.Gist(string(text))
	}
	return v.String()
}

func kindOf(v cedar.Value) string {
	switch v.(type) {
	case cedar.String:
		return "text"
	case cedar.Long:
		return "a number"
	case cedar.Boolean:
		return "true or false"
	case cedar.Set:
		return "a list"
	case cedar.Record:
		return "a mapping"
	}
	return "an entity"
}

// A ruleCheck compares the conditions of the rule on one line with the attributes.
type ruleCheck struct {
	doubts
	line int
	// held is by the name of a rule's variable.
	held map[cedar.String]attributeValues
}

func (c ruleCheck) visit(n ast.IsNode) bool {
	switch n := n.(type) {
	case ast.NodeTypeHas:
		c.named(n.StrOpNode)
	case ast.NodeTypeAccess:
		c.named(n.StrOpNode)
	case ast.NodeTypeEquals:
		c.equated(n.Left, n.Right)
		c.equated(n.Right, n.Left)
	case ast.NodeTypeNotEquals:
		c.equated(n.Left, n.Right)
		c.equated(n.Right, n.Left)
	case ast.NodeTypeContains:
		c.sought(n.Left, n.Right)
		c.sought(n.Right, n.Left)
	case ast.NodeTypeContainsAny:
		c.sought(n.Left, n.Right)
		c.sought(n.Right, n.Left)
	case ast.NodeTypeContainsAll:
		c.sought(n.Left, n.Right)
		c.sought(n.Right, n.Left)
	}
	return len(c.doubts) <= maxDoubts
}

func (c ruleCheck) named(n ast.StrOpNode) {
	variable, _ := n.Arg.(ast.NodeTypeVariable)
	if values, ok := c.held[variable.Name]; ok && values[string(n.Value)] == nil {
		c.add(c.line, "a rule reads %s of the %s, which is set nowhere; %s", quote(string(n.Value)), string(variable.Name),
			spelling.Suggest(string(n.Value), slices.Sorted(maps.Keys(values)), `add it under "attributes"`))
	}
}

// attribute returns the values of what an expression reads, if it is an attribute.
func (c ruleCheck) attribute(n ast.IsNode) (name string, values *valueSet) {
	access, _ := n.(ast.NodeTypeAccess)
	variable, _ := access.Arg.(ast.NodeTypeVariable)
	return string(variable.Name + "." + access.Value), c.held[variable.Name][string(access.Value)]
}

// equated finds two sides of different kinds, which Cedar takes as unequal without an error.
func (c ruleCheck) equated(left, right ast.IsNode) {
	literal, isLiteral := right.(ast.NodeValue)
	if variable, ok := left.(ast.NodeTypeVariable); ok && isLiteral && kindOf(literal.Value) == "text" {
		c.add(c.line, `a rule compares the %s with text, which it never equals; write a name with its type, as in Agent::"alice"`, string(variable.Name))
	}
	name, values := c.attribute(left)
	if values == nil {
		return
	}
	kinds := maps.Clone(values.kinds)
	if _, others := c.attribute(right); others != nil {
		maps.Copy(kinds, others.kinds)
	} else if isLiteral {
		kinds[kindOf(literal.Value)] = true
	}
	if len(kinds) > 1 {
		c.add(c.line, "a rule's test of %.200s compares %s, which are never equal", name, strings.Join(slices.Sorted(maps.Keys(kinds)), " with "))
		return
	}
	c.sought(left, right)
}

// sought finds a value of an attribute that only looks like one that the rule names.
func (c ruleCheck) sought(attribute, literals ast.IsNode) {
	name, values := c.attribute(attribute)
	elements := []ast.IsNode{literals}
	if list, ok := literals.(ast.NodeTypeSet); ok {
		elements = list.Elements
	}
	for _, element := range elements {
		literal, ok := element.(ast.NodeValue)
		if !ok || values == nil {
			continue
		}
		for _, v := range values.byGist[gistOf(literal.Value)] {
			if !v.Equal(literal.Value) {
				c.add(c.line, "a rule looks for %.200s in %.200s, and %.200s does not count as that", literal.Value.MarshalCedar(), name, v.MarshalCedar())
			}
		}
	}
}
