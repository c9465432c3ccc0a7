package main

import (
	"fmt"
	"go/token"
	"go/types"
	"strings"

	"golang.org/x/exp/apidiff"
)

// An internal type is exposed if an exported API leads to it, as abci.Options.DB
// leads to an interface. No other module can name it, so its package may move. But
// a program can implement it and use its fields and methods, so those must stay.
// apidiff takes the opposite view: it compares such a type's path, and nothing else.

// compareExposed compares the exposed types of the same name. It also gives all
// their packages one path, so that apidiff sees no move afterwards.
func compareExposed(before, after *apidiff.Module) ([]apidiff.Change, error) {
	was, err := exposedBy(before)
	if err != nil {
		return nil, err
	}
	now, err := exposedBy(after)
	if err != nil {
		return nil, err
	}
	var changes []apidiff.Change
	for _, exposed := range []map[string]*types.Named{was, now} {
		for _, t := range exposed {
			isolate(t)
		}
	}
	for name, t := range was {
		// If the name is gone, apidiff reports whatever led to it.
		if now[name] != nil {
			for _, change := range apidiff.Changes(isolate(t), isolate(now[name])).Changes {
				change.Message = "exposed internal type " + change.Message
				changes = append(changes, change)
			}
		}
	}
	return changes, nil
}

// isolate rewrites a type's package in place, to have the path "internal" and to
// export one variable of that type.
func isolate(t *types.Named) *types.Package {
	p := t.Obj().Pkg()
	*p = *types.NewPackage("internal", "internal")
	p.Scope().Insert(types.NewVar(token.NoPos, p, "Exposed", t))
	return p
}

// exposedBy returns a module's exposed types, by name.
func exposedBy(module *apidiff.Module) (map[string]*types.Named, error) {
	r := reach{module: module.Path, seen: map[*types.Named]bool{}}
	for _, p := range module.Packages {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				r.follow(p.Scope().Lookup(name).Type())
			}
		}
	}
	exposed := map[string]*types.Named{}
	for t := range r.seen {
		if name := t.Obj().Name(); isInternal(t.Obj().Pkg().Path()) {
			if other := exposed[name]; other != nil {
				return nil, fmt.Errorf("the exported API leads to both %s and %s, which cannot be told apart once they move; rename one", other, t)
			}
			exposed[name] = t
		}
	}
	return exposed, nil
}

// A reach gathers the module's named types that a program can get at.
type reach struct {
	module string
	seen   map[*types.Named]bool
}

func (r reach) follow(t types.Type) {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		r.named(t)
	case *types.Struct:
		for field := range t.Fields() {
			if field.Exported() || field.Embedded() {
				r.follow(field.Type())
			}
		}
	case *types.Interface:
		for method := range t.Methods() {
			r.follow(method.Type())
		}
	case *types.Signature:
		for param := range t.TypeParams().TypeParams() {
			r.follow(param.Constraint())
		}
		r.follow(t.Params())
		r.follow(t.Results())
	case *types.Tuple:
		for v := range t.Variables() {
			r.follow(v.Type())
		}
	case *types.Map:
		r.follow(t.Key())
		r.follow(t.Elem())
	case interface{ Elem() types.Type }: // a pointer, slice, array or channel
		r.follow(t.Elem())
	}
}

func (r reach) named(t *types.Named) {
	for arg := range t.TypeArgs().Types() {
		r.follow(arg)
	}
	t = t.Origin()
	if p := t.Obj().Pkg(); p == nil || !strings.HasPrefix(p.Path()+"/", r.module+"/") || r.seen[t] {
		return
	}
	r.seen[t] = true
	for param := range t.TypeParams().TypeParams() {
		r.follow(param.Constraint())
	}
	r.follow(t.Underlying())
	for method := range t.Methods() {
		if method.Exported() {
			r.follow(method.Type())
		}
	}
}
