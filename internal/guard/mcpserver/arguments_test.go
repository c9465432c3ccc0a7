package mcpserver

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestArgumentsAsModelsWriteThem(t *testing.T) {
	call, reserve := schemaOf[callInput](), schemaOf[reserveInput]()
	for given, want := range map[string]string{
		`{"amount":"5","offset":" 1e3 "}`:           `{"amount":5,"offset":1000}`,
		`{"amount":null,"headers":"","body":null}`:  `{}`,
		`{"body":{"z": 9007199254740993, "a": []}}`: `{"body":"{\"z\":9007199254740993,\"a\":[]}"}`,
		`{"body":" {\"a\": 1} "}`:                   `{"body":" {\"a\": 1} "}`,
		`{"headers":{"Api-Version":3,"X":null}}`:    `{"headers":{"Api-Version":"3"}}`,
		`{"headers":"{\"A\":\"b\"}","resource":7}`:  `{"headers":{"A":"b"},"resource":"7"}`,
		// The schema's check names these.
		`{"amount":"1.000","other":[1]}`: `{"amount":"1.000","other":[1]}`,
	} {
		if got, err := conform(json.RawMessage(given), call); err != nil || string(got) != want {
			t.Errorf("%s is read as %s, %v", given, got, err)
		}
	}
	if got, err := conform(json.RawMessage(`{"use":"False"}`), reserve); err != nil || string(got) != `{"use":false}` {
		t.Errorf("got %s, %v", got, err)
	}
	for given, want := range map[string]string{
		`{"resource":"a","resource":"b"}`: "given twice", `{"headers":{"A":"1","A":"2"}}`: "given twice", `{"resource":["a","b"]}`: "one text",
	} {
		if _, err := conform(json.RawMessage(given), call); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", given, err)
		}
	}
}
