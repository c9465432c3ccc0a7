// Package quorum has the one test for more than two thirds of the voting power.
package quorum

// Of reports whether power is more than two thirds of total. No argument overflows
// it: an integer is above 2/3 of the total exactly when it is above the floor of
// that, and twice an int64 fits a uint64.
func Of(power, total int64) bool {
	return power > 0 && total >= 0 && uint64(power) > 2*uint64(total)/3
}
