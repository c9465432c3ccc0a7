package mcpserver

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/google/jsonschema-go/jsonschema"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

// schemaOf gives each value one type. Go's pointers and slices would also allow
// null, and some clients refuse a server whose schemas have such unions.
func schemaOf[T any]() *jsonschema.Schema {
	schema, err := jsonschema.For[T](nil)
	if err != nil {
		panic(err) // the types are this package's own
	}
	dropNull(schema)
	return schema
}

func dropNull(s *jsonschema.Schema) {
	if s == nil {
		return
	}
	if types := slices.DeleteFunc(s.Types, func(t string) bool { return t == "null" }); len(types) == 1 {
		s.Type, s.Types = types[0], nil
	}
	// Some clients also refuse an object without this key.
	if s.Type == "object" && s.Properties == nil {
		s.Properties = map[string]*jsonschema.Schema{}
	}
	for _, property := range s.Properties {
		dropNull(property)
	}
	dropNull(s.Items)
	dropNull(s.AdditionalProperties)
}

// readAsMeant brings a tool call's arguments to the types in its schema, before they are checked.
func (s *server) readAsMeant(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		if call, ok := req.(*mcp.CallToolRequest); ok && call.Params != nil && s.inputs[call.Params.Name] != nil {
			meant, err := conform(call.Params.Arguments, s.inputs[call.Params.Name])
			if err != nil {
				result := new(mcp.CallToolResult)
				result.SetError(err)
				return result, nil
			}
			call.Params.Arguments = meant
		}
		return next(ctx, method, req)
	}
}

// conform returns a value in the schema's type, if it has one clear meaning there,
// and nothing for one that stands for no value. The schema's check names the rest.
func conform(raw json.RawMessage, schema *jsonschema.Schema) (json.RawMessage, error) {
	if raw = bytes.TrimSpace(raw); len(raw) == 0 || string(raw) == "null" {
		return nil, nil
	}
	var text string
	quoted := json.Unmarshal(raw, &text) == nil
	switch text = strings.TrimSpace(text); {
	case schema == nil || (schema.Type == "string" && quoted):
	case schema.Type == "string":
		var compact bytes.Buffer
		if err := json.Compact(&compact, raw); err != nil {
			return nil, err
		}
		return json.Marshal(compact.String())
	case quoted && text == "":
		return nil, nil
	case quoted && schema.Type == "integer":
		if n, ok := spelling.Whole(text); ok {
			return strconv.AppendInt(nil, n, 10), nil
		}
	case quoted && schema.Type == "boolean":
		if text = strings.ToLower(text); text == "true" || text == "false" {
			return json.RawMessage(text), nil
		}
	case quoted && schema.Type == "object" && text[0] == '{' && json.Valid([]byte(text)):
		return conformObject(json.RawMessage(text), schema)
	case schema.Type == "object" && raw[0] == '{':
		return conformObject(raw, schema)
	}
	return raw, nil
}

// conformObject refuses a repeated key, of which a JSON reader keeps only the last.
func conformObject(raw json.RawMessage, schema *jsonschema.Schema) (json.RawMessage, error) {
	dec := json.NewDecoder(bytes.NewReader(raw))
	if _, err := dec.Token(); err != nil {
		return nil, err
	}
	seen, meant := map[string]bool{}, map[string]json.RawMessage{}
	for dec.More() {
		token, err := dec.Token()
		if err != nil {
			return nil, err
		}
		key, _ := token.(string)
		if seen[key] {
			return nil, fmt.Errorf("%.80q is given twice, and takes one value", key)
		}
		seen[key] = true
		var value json.RawMessage
		if err := dec.Decode(&value); err != nil {
			return nil, err
		}
		property, named := schema.Properties[key]
		if !named {
			property = schema.AdditionalProperties
		}
		// Only a body is meant as JSON text.
		if property != nil && property.Type == "string" && (!named || key != "body") && (value[0] == '{' || value[0] == '[') {
			return nil, fmt.Errorf("%.80q takes one text", key)
		}
		if value, err = conform(value, property); err != nil {
			return nil, err
		}
		if value != nil {
			meant[key] = value
		}
	}
	return json.Marshal(meant)
}
