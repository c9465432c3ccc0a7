package client

import (
	"testing"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestRefusalsAreWeighedByPower(t *testing.T) {
	const unsigned = -1
	for name, test := range map[string]struct {
		powers []int64
		listed int
		// from has the validator that signed each denial.
		from []int
		want bool
	}{
		"two of four equals":                 {[]int64{10, 10, 10, 10}, 4, []int{0, 1}, true},
		"a validator and its sentry":         {[]int64{10, 10, 10, 10}, 4, []int{0, unsigned}, false},
		"a large one and its sentry":         {[]int64{10, 10, 10, 1}, 4, []int{0, unsigned}, false},
		"one that signs among older ones":    {[]int64{10, 10, 10, 10}, 4, []int{0, unsigned, unsigned}, true},
		"one of four equals":                 {[]int64{10, 10, 10, 10}, 4, []int{0}, false},
		"one signature, served by two nodes": {[]int64{10, 10, 10, 10}, 4, []int{0, 0}, false},
		"exactly a third":                    {[]int64{10, 10, 10}, 3, []int{0}, false},
		"the two small ones":                 {[]int64{10, 10, 1, 1}, 4, []int{2, 3}, false},
		"two that could be the small ones":   {[]int64{10, 10, 1, 1}, 4, []int{unsigned, unsigned}, false},
		"three, of which one must be large":  {[]int64{10, 10, 1, 1}, 4, []int{unsigned, unsigned, unsigned}, true},
		"one large one":                      {[]int64{10, 10, 1, 1}, 4, []int{0}, true},
		"two that could be no validators":    {[]int64{10, 10, 10, 10}, 6, []int{unsigned, unsigned, 0}, false},
		"the only two that the client lists": {[]int64{10, 10, 10, 10, 10, 10, 10}, 2, []int{0, 1}, false},
		"the one validator of a chain":       {[]int64{10}, 1, []int{unsigned}, true},
	} {
		set := new(pb.Governance)
		for i, power := range test.powers {
			set.Validators = append(set.Validators, &pb.Validator{PublicKey: []byte{byte(i)}, Power: power})
		}
		var denials []*denial
		for _, i := range test.from {
			if denials = append(denials, &denial{set: set}); i != unsigned {
				denials[len(denials)-1].signer = set.Validators[i]
			}
		}
		if got := outweighs(denials, test.listed); got != test.want {
			t.Errorf("%s: believed %t", name, got)
		}
	}
}
