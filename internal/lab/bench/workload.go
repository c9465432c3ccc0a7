package bench

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// Every network has this id, so that one set of signed commands serves all.
	chainID = "testnet-bench"
	agents  = 256
)

// A workload is signed before any clock runs.
type workload struct {
	publish [][]byte
	// distinct reserves a one-shot resource each, hot a unit each of one budget.
	distinct, hot [][]byte
	// callers are the agents of that budget, for the client to sign with.
	callers []client.Request
	// quiet is for commands that are sent one at a time, under a policy of its own.
	quiet [][]byte
	// plain is for the kvstore: as many transactions, of the same size.
	plain [][]byte
}

func newWorkload(ctx context.Context, commands, quiet int) (*workload, error) {
	w := &workload{publish: make([][]byte, 3)}
	group, ctx := errgroup.WithContext(ctx)
	for i, part := range []struct {
		name             string
		resources, count int
		into             *[][]byte
	}{{"distinct", commands, commands, &w.distinct}, {"hot", 1, commands, &w.hot}, {"quiet", quiet, quiet, &w.quiet}} {
		group.Go(func() (err error) {
			var requests []client.Request
			if w.publish[i], *part.into, requests, err = reserves(ctx, part.name, part.resources, part.count); part.resources == 1 {
				w.callers = requests
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i, tx := range w.distinct {
		key := fmt.Sprintf("%016d=", i)
		w.plain = append(w.plain, []byte(key+hex.EncodeToString(tx)[len(key):len(tx)]))
	}
	return w, nil
}

// reserves returns a policy's registration, reserves that all succeed, and what the
// first of each agent was made from.
func reserves(ctx context.Context, name string, resources, count int) (publish []byte, txs [][]byte, requests []client.Request, err error) {
	file := &policyfile.File{Name: name, Witness: policyfile.WitnessOpening, Agents: map[string]ed25519.PublicKey{}}
	keys, names := make([]ed25519.PrivateKey, agents), make([]string, agents)
	for i := range keys {
		names[i] = fmt.Sprint("agent", i)
		if file.Agents[names[i]], keys[i], err = ed25519.GenerateKey(nil); err != nil {
			return nil, nil, nil, err
		}
	}
	for i := range resources {
		r := policyfile.Resource{Name: fmt.Sprint("r", i), Capacity: 1, Allow: []policyfile.Permission{{Agent: names[i%agents], Action: "act"}}}
		if resources == 1 {
			r.Capacity = authz.MaxAmount
			for _, agent := range names[1:] {
				r.Allow = append(r.Allow, policyfile.Permission{Agent: agent, Action: "act"})
			}
		}
		file.Resources = append(file.Resources, r)
	}
	key, err := witness.NewKey(pb.Scheme_SCHEME_OPENING, nil)
	if err != nil {
		return nil, nil, nil, err
	}
	p := issuer.Compile(chainID, file, issuer.Secret{}, key, 1)
	registration, err := authz.Sign(chainID, &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Publish{Publish: p.Epoch(file.Agents[names[0]])}}, keys[0])
	if err != nil {
		return nil, nil, nil, err
	}
	// This client only signs.
	signer, err := client.New(client.Config{ChainID: chainID, Trust: []string{strings.Repeat("0", 64)}, Nodes: []string{"127.0.0.1:0"}})
	if err != nil {
		return nil, nil, nil, err
	}
	for i := 0; i < count && ctx.Err() == nil; i++ {
		grant, err := p.Grant(file.Agents[names[i%agents]], file.Resources[i%resources].Name, "")
		if err != nil {
			return nil, nil, nil, err
		}
		command, err := signer.Sign(ctx, client.Reserve, client.Request{Key: keys[i%agents], Grant: grant})
		if err != nil {
			return nil, nil, nil, err
		}
		if txs = append(txs, command.Tx); i < agents {
			requests = append(requests, client.Request{Key: keys[i], Grant: grant})
		}
	}
	return registration.Tx, txs, requests, ctx.Err()
}
