package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// A mutant is the product with one safeguard taken out.
type mutant struct {
	name string
	// breaks is a property that the simulator's checker must find broken.
	breaks  string
	patches []patch
}

// A patch replaces text that occurs exactly once in a file.
type patch struct{ file, old, new string }

var mutants = []mutant{
	{"no-held-bit", checker.FirstArrival, []patch{
		{"fairmempool/pool_report.go", "r.Held[i] = behind.holds(w.Command, stamp)", ""},
	}},
	{"no-waiting-behind-held", checker.BatchOrder, []patch{
		{"fairmempool/order.go", "t.held(c) || keys.blocked(c)", "t.held(c)"},
	}},
	{"one-third-quorum", checker.Evidence, []patch{
		{"fairmempool/check.go", "3*power > 2*total", "3*power > total"},
		{"fairmempool/order_tally.go", "2*uint64(totalPower)/3", "uint64(totalPower)/3"},
	}},
	{"median-only", checker.FirstArrival, []patch{
		{"fairmempool/order.go", "precedenceGraph(t, keys)", "newCommandGraph(len(commands), nil)"},
	}},
	{"unrelated-edges", checker.FirstArrival, []patch{
		{"fairmempool/order.go", "precedenceGraph(t, keys)", "precedenceGraph(t, &conflictIndex{claims: keys.claims, keys: []keyHolders{{exclusive: ranked}}})"},
	}},
	{"hash-order-in-batch", checker.Separation, []patch{
		{"fairmempool/order.go", "for _, batch := range batches {", `for _, batch := range batches {
			slices.SortFunc(batch, func(a, b int) int { return strings.Compare(commands[a].ID, commands[b].ID) })`},
	}},
	{"no-round-check", checker.Evidence, []patch{
		// The round is inside the signed bytes, so ignoring it means trying each.
		{"fairmempool/check.go", "return key != nil && key.VerifySignature(message, s.Signature)", `for other := int32(0); key != nil && other < round+8; other++ {
			if key.VerifySignature(message, s.Signature) {
				return true
			}
			message = cmttypes.VoteExtensionSignBytes(r.ChainID, &cmtproto.Vote{Height: height, Round: other, Extension: s.Report})
		}
		return false`},
	}},
	{"no-binding", checker.Safety, []patch{
		// A reservation is on record, and no longer stands in a rival's way.
		{"authz/reserve.go", "total := account.Held + account.Used + r.Amount;", "total := account.Used + r.Amount;"},
	}},
	{"one-share-for-all", checker.Liveness, []patch{
		{"fairmempool/share.go", "if w.Publisher == publisher {", "if true {"},
	}},
}

// apply returns the patched content of each file that the mutant changes.
func (m mutant) apply(root string) (map[string]string, error) {
	files := map[string]string{}
	for _, p := range m.patches {
		if _, ok := files[p.file]; !ok {
			data, err := os.ReadFile(filepath.Join(root, p.file))
			if err != nil {
				return nil, fmt.Errorf("the patch no longer applies: %w", err)
			}
			files[p.file] = string(data)
		}
		if n := strings.Count(files[p.file], p.old); n != 1 {
			return nil, fmt.Errorf("the patch no longer applies: %s has %q %d times", p.file, p.old, n)
		}
		files[p.file] = strings.Replace(files[p.file], p.old, p.new, 1)
	}
	return files, nil
}
