// Command apicheck lists the changes between two source trees that would break a
// program that imports their exported packages, and fails if there is any.
//
//	go run ./scripts/apicheck OLD NEW
package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: apicheck OLD NEW")
		os.Exit(2)
	}
	found, err := breaks(os.Args[1], os.Args[2])
	if err != nil {
		fmt.Fprintln(os.Stderr, "apicheck:", err)
		os.Exit(2)
	}
	for _, change := range found {
		fmt.Println("incompatible:", change)
	}
	if len(found) > 0 {
		os.Exit(1)
	}
	fmt.Println("no incompatible change in an exported package")
}

func breaks(oldDir, newDir string) ([]string, error) {
	before, err := load(oldDir)
	if err != nil {
		return nil, err
	}
	after, err := load(newDir)
	if err != nil {
		return nil, err
	}
	exposed, err := compareExposed(before, after)
	if err != nil {
		return nil, err
	}
	var found []string
	for _, change := range append(exposed, apidiff.ModuleChanges(before, after).Changes...) {
		if !change.Compatible {
			found = append(found, change.Message)
		}
	}
	slices.Sort(found)
	return slices.Compact(found), nil
}

// load returns the packages of a module that another module can import.
func load(dir string) (*apidiff.Module, error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedFiles}, "./...")
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	var paths []string
	for _, p := range all {
		if p.Name != "main" && len(p.GoFiles) > 0 && !isInternal(p.PkgPath) {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s exports no package", dir)
	}
	exported, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule | packages.NeedTypes}, paths...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	if packages.PrintErrors(exported) > 0 {
		return nil, errors.New(dir + " does not compile")
	}
	module := &apidiff.Module{Path: exported[0].Module.Path}
	for _, p := range exported {
		module.Packages = append(module.Packages, p.Types)
	}
	return module, nil
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }
