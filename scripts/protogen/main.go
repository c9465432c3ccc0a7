// Command protogen compiles proto/ with gogoproto, without protoc.
// Run it through scripts/generate.sh.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"
)

const root = "proto"

func main() {
	check := flag.Bool("check", false, "fail if the generated code is not current, and write nothing")
	flag.Parse()
	log.SetFlags(0)
	if err := run(*check); err != nil {
		log.Fatal("protogen: ", err)
	}
}

func run(check bool) error {
	// The plugin takes one Go package at a time.
	packages, err := fs.Glob(os.DirFS(root), "*/v*")
	if err != nil {
		return err
	}
	if len(packages) == 0 {
		return errors.New("no schemas found: run from the repository's root")
	}
	for _, dir := range packages {
		files, err := generate(dir)
		if err != nil {
			return err
		}
		for _, f := range files {
			path := filepath.Join(root, f.GetName())
			if !check {
				if err := os.WriteFile(path, []byte(f.GetContent()), 0o644); err != nil {
					return err
				}
			} else if old, _ := os.ReadFile(path); string(old) != f.GetContent() {
				return fmt.Errorf("%s is out of date: run scripts/generate.sh", path)
			}
		}
	}
	return nil
}

func generate(dir string) ([]*pluginpb.CodeGeneratorResponse_File, error) {
	names, err := fs.Glob(os.DirFS(root), dir+"/*.proto")
	if err != nil {
		return nil, err
	}
	compiler := protocompile.Compiler{
		Resolver:       &protocompile.SourceResolver{ImportPaths: []string{root}},
		SourceInfoMode: protocompile.SourceInfoStandard,
	}
	files, err := compiler.Compile(context.Background(), names...)
	if err != nil {
		return nil, err
	}
	req := &pluginpb.CodeGeneratorRequest{FileToGenerate: names, Parameter: new("paths=source_relative")}
	added := map[string]bool{}
	var add func(protoreflect.FileDescriptor)
	add = func(f protoreflect.FileDescriptor) {
		if added[f.Path()] {
			return
		}
		added[f.Path()] = true
		for i := range f.Imports().Len() {
			add(f.Imports().Get(i))
		}
		req.ProtoFile = append(req.ProtoFile, protodesc.ToFileDescriptorProto(f))
	}
	for _, f := range files {
		add(f)
	}
	in, err := proto.Marshal(req)
	if err != nil {
		return nil, err
	}
	plugin := exec.Command("go", "tool", "protoc-gen-gogofaster")
	plugin.Stdin, plugin.Stderr = bytes.NewReader(in), os.Stderr
	out, err := plugin.Output()
	if err != nil {
		return nil, err
	}
	var res pluginpb.CodeGeneratorResponse
	if err := proto.Unmarshal(out, &res); err != nil {
		return nil, err
	}
	if res.Error != nil {
		return nil, errors.New(res.GetError())
	}
	return res.File, nil
}
