package client_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// An agent reserves a permission, and spends it once it is ready to act.
func Example() {
	var key ed25519.PrivateKey // the key that the policy names the agent by
	config, err := client.LoadConfig("/home/agent/.fairbind")
	if err != nil {
		log.Fatal(err)
	}
	grant, err := client.ReadGrant("alice.grant")
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.New(config)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx, request := context.Background(), client.Request{Key: key, Grant: grant}
	result, err := c.Reserve(ctx, request)
	if err == nil && result.Outcome == authz.Reserved {
		request.Reservation = result.Reservation
		result, err = c.Use(ctx, request)
	}
	switch {
	case err != nil:
		fmt.Println("not sent:", err)
	case result.Outcome == authz.Used:
		fmt.Printf("go ahead, with this receipt:\n%s", result.Receipt.Encode())
	case result.Outcome == authz.Unknown:
		fmt.Println("no verdict yet; call Lookup later with", result.Tx)
	default:
		fmt.Println("refused:", result.Outcome, result.Reason)
	}
}
