package main

import (
	"os"
	"strings"
	"testing"
	"testing/fstest"
)

// tree writes a small module, with pairs of old and new text replaced.
func tree(t *testing.T, edits ...string) string {
	t.Helper()
	edit := strings.NewReplacer(edits...).Replace
	files := fstest.MapFS{}
	for name, text := range map[string]string{
		"go.mod": "module example.com/m\ngo 1.26\n",
		"app/app.go": `package app
			import "example.com/m/internal/store"
			type Options struct { DB store.DB; cache store.Cache }
			func New(Options) {}`,
		"extra/extra.go": "package extra",
		"internal/store/store.go": `package store
			type DB interface { Get(key string) []Entry; Close() }
			type Entry struct { Value string }
			type Cache struct { Size int }`,
	} {
		files[edit(name)] = &fstest.MapFile{Data: []byte(edit(text))}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestBreaks(t *testing.T) {
	released := tree(t)
	for _, tc := range []struct {
		name  string
		edits []string
		want  string
	}{
		{"additions and hidden changes", []string{"Size int", "", "Value string", "Value, Key string", "func New", "func Old() {}; func New"}, ""},
		{"a function changes", []string{"New(Options)", "New(*Options)"}, "./app.New: changed"},
		{"a package goes", []string{"extra/", "internal/extra/"}, "package example.com/m/extra: removed"},
		{"an exposed interface grows", []string{"Close()", "Close(); Sync()"}, "exposed internal type DB.Sync: added"},
		{"an exposed interface shrinks", []string{"; Close()", ""}, "exposed internal type DB.Close: removed"},
		{"a type behind it changes", []string{"Value string", "Value int"}, "exposed internal type Entry.Value: changed from string to int"},
		{"another type takes its place", []string{"DB store.DB", "DB store.Cache"}, "./app.Options.DB: changed"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			// The internal package moves each time, which alone breaks nothing.
			found, err := breaks(released, tree(t, append(tc.edits, "internal/store", "internal/state/store")...))
			if err != nil || len(found) != min(len(tc.want), 1) || !strings.HasPrefix(strings.Join(found, ""), tc.want) {
				t.Errorf("got %q, %v; want %q", found, err, tc.want)
			}
		})
	}
}
