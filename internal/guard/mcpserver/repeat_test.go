package mcpserver

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyACallThatWasGivenUpIsTakenOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var as attempts
		same, other := [32]byte{1}, [32]byte{2}
		want := func(key [32]byte, resume, tx string) {
			t.Helper()
			mine, earlier := as.begin(t.Context(), key, resume)
			if as.end(mine, ""); earlier != tx {
				t.Fatalf("takes over %q, want %q", earlier, tx)
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		first, _ := as.begin(ctx, same, "")
		want(same, "", "")
		// The repeat may overtake the cancellation, and come before the first call has ended.
		time.AfterFunc(cancelLag/2, cancel)
		time.AfterFunc(time.Second, func() { as.end(first, "A") })
		want(other, "", "")
		want(same, "", "A")
		want(same, "", "")

		lose := func(tx string) {
			mine, _ := as.begin(t.Context(), same, "none")
			as.end(mine, tx)
		}
		lose("B")
		want(same, "C", "")
		want(same, "B", "B")
		lose("D")
		as.forget("D")
		lose("E")
		time.Sleep(repeatWithin + time.Second)
		want(same, "", "")
		for range maxRemembered + 1 {
			lose("F")
		}
		if len(as.list) != maxRemembered {
			t.Errorf("%d attempts are kept", len(as.list))
		}
	})
}
