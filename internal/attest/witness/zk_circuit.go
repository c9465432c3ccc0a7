package witness

import (
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	nativemimc "github.com/consensys/gnark-crypto/ecc/bn254/fr/mimc"
	"github.com/consensys/gnark/frontend"
	"github.com/consensys/gnark/std/hash/mimc"
)

// amountBits holds any amount, and is far below the field's 254.
const amountBits = 63

// circuit proves that the tree under Commitment has a leaf for Permission with
// a capacity of at least Ceiling.
type circuit struct {
	Commitment frontend.Variable `gnark:",public"`
	Permission frontend.Variable `gnark:",public"`
	Ceiling    frontend.Variable `gnark:",public"`

	Capacity, Salt, Position frontend.Variable
	Siblings                 [depth]frontend.Variable
}

const publicInputs = 3

func (c *circuit) Define(api frontend.API) error {
	// With both in range, the difference is in range only if it is not negative:
	// a negative one wraps around to near the field's size.
	api.ToBinary(c.Ceiling, amountBits)
	api.ToBinary(c.Capacity, amountBits)
	api.ToBinary(api.Sub(c.Capacity, c.Ceiling), amountBits)

	h, err := mimc.NewMiMC(api)
	if err != nil {
		return err
	}
	h.Write(c.Permission, c.Capacity, c.Salt)
	at := h.Sum()
	for level, right := range api.ToBinary(c.Position, depth) {
		h.Reset()
		h.Write(api.Select(right, c.Siblings[level], at), api.Select(right, at, c.Siblings[level]))
		at = h.Sum()
	}
	api.AssertIsEqual(at, c.Commitment)
	return nil
}

// element reduces a big-endian number into the field.
func element(data []byte) (e fr.Element) {
	e.SetBytes(data)
	return e
}

// permission is all of a statement but its ceilings, and the level that a proof is
// about, as one field element.
func (s Statement) permission(level int) fr.Element {
	var which []byte
	if level > 0 {
		which = []byte{byte(level)}
	}
	return element(s.with(make([]uint64, 1+len(s.Within))).hash("fairbind/zk/v1", which)[:fr.Bytes-1])
}

func hashMiMC(elements ...fr.Element) node {
	h := nativemimc.NewMiMC()
	for i := range elements {
		h.Write(elements[i].Marshal())
	}
	return node(h.Sum(nil))
}

func joinMiMC(left, right node) node { return hashMiMC(element(left[:]), element(right[:])) }
