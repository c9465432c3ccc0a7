package client_test

import (
	"reflect"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestReceiptRoundTrip(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	request := w.request(t, "alice", "budget")
	request.Amount, request.Use, request.Binding = 7, true, client.ID{1}
	result, err := w.Reserve(t.Context(), request)
	check(t, err)
	wantOutcome(t, result, authz.Used)

	receipt, err := client.ParseReceipt(result.Receipt.Encode())
	check(t, err)
	offline := open(t, through(dead(t)))
	check(t, offline.Verify(receipt))
	if *receipt != *result.Receipt || receipt.Amount != 7 || receipt.Binding != request.Binding || receipt.Resource != request.Grant.ResourceID() {
		t.Errorf("got %+v", receipt)
	}

	for field := range reflect.TypeFor[client.Receipt]().Fields() {
		altered := *receipt
		switch v := reflect.ValueOf(&altered).Elem().FieldByIndex(field.Index); {
		case v.CanInt():
			v.SetInt(v.Int() + 1)
		case v.CanUint():
			v.SetUint(v.Uint() + 1)
		case v.Kind() == reflect.String:
			v.SetString("AAAA" + v.String())
		default:
			v.Set(reflect.ValueOf(client.ID{2}))
		}
		if offline.Verify(&altered) == nil {
			t.Errorf("the receipt verifies with another %s", field.Name)
		}
	}
}

func TestNewRefusesABadConfig(t *testing.T) {
	t.Parallel()
	for want, edit := range map[string]func(*client.Config){
		"needs a chain_id":    func(c *client.Config) { c.ChainID = "" },
		"set to trust":        func(c *client.Config) { c.Trust = nil },
		"not 64 hex digits":   func(c *client.Config) { c.Trust = []string{"abc"} },
		"between 1 and 256":   func(c *client.Config) { c.Nodes = nil },
		"not an http or http": func(c *client.Config) { c.SendTo = []string{""} },
		"is negative":         func(c *client.Config) { c.Timeout = -1 },
	} {
		config := honest
		edit(&config)
		if _, err := client.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
