package links

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestTooFewNodesReplaceASetAndDoNotKeepItFresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tooFew error
		latest := &pb.Governance{Sequence: 1}
		k := &Keeper{Fetch: func(context.Context) (*pb.Governance, error) { return latest, tooFew }}
		if set, err := k.Await(t.Context(), 0); set != latest {
			t.Fatalf("got %v, %v", set, err)
		}
		latest, tooFew = &pb.Governance{Sequence: 2}, errors.New("too few")
		time.Sleep(expireAfter / 2)
		if set, err := k.Await(t.Context(), 2); set != latest {
			t.Fatalf("with a newer set proved, got %v, %v", set, err)
		}
		time.Sleep(expireAfter/2 + time.Second)
		if set, err := k.Await(t.Context(), 0); set != nil || !errors.Is(err, tooFew) {
			t.Fatalf("after a minute, got %v, %v", set, err)
		}
		tooFew = nil
		if set, err := k.Await(t.Context(), 0); set != latest {
			t.Fatalf("with enough nodes back, got %v, %v", set, err)
		}
	})
}
