package engine

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

// The server reads nothing until both requests are in, and then the later first.
func TestARequestArrivesWhenTheMachineHasIt(t *testing.T) {
	listener, err := listen("tcp://127.0.0.1:0", 4)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	arrival := func(conn net.Conn) time.Time {
		if _, err := bufio.NewReader(conn).ReadString('\n'); err != nil {
			t.Fatal(err)
		}
		return receivedAt(context.WithValue(t.Context(), http.LocalAddrContextKey, conn.LocalAddr()))
	}
	pair := func() (sender, server net.Conn) {
		if sender, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String()); err == nil {
			server, err = listener.Accept()
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = sender.Close(), server.Close() })
		return sender, server
	}
	send := func(conn net.Conn, text string) time.Time {
		before := time.Now()
		if _, err := io.WriteString(conn, text); err != nil {
			t.Fatal(err)
		}
		return before
	}
	first, firstIn := pair()
	second, secondIn := pair()
	// The kernel starts to note times a moment after it is first asked to.
	for deadline := time.Now().Add(time.Minute); ; {
		send(first, "warm\n")
		if sent := time.Now(); arrival(firstIn).Before(sent) {
			break
		} else if sent.After(deadline) {
			t.Fatal("a request always arrives after it is read")
		}
	}
	send(first, "one\n")
	send(second, "begun early, ")
	between := send(second, "and ended late\n")
	if late, early := arrival(secondIn), arrival(firstIn); !early.Before(late) || late.Before(between) {
		t.Errorf("the requests arrived at %v and %v, and the second was ended at %v", early, late, between)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := firstIn.Read(make([]byte, 1)); err != io.EOF { //nolint:errorlint // net/http compares it so
		t.Errorf("the end of a connection reads as %v", err)
	}
}
