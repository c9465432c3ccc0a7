// Package calendar spells a budget's periods as policies and grants do, and finds one
// period's totals in a node's answer.
package calendar

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/authz"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var perNames = []string{pb.Per_PER_EVER: "", pb.Per_PER_HOUR: "hour", pb.Per_PER_DAY: "day", pb.Per_PER_WEEK: "week", pb.Per_PER_MONTH: "month"}

// Names lists the lengths that a period can have.
func Names() []string { return slices.Clone(perNames[1:]) }

// ParsePer reads one of Names, or "" for a budget that never resets.
func ParsePer(text string) (per pb.Per, ok bool) {
	i := slices.Index(perNames, text)
	return pb.Per(max(i, 0)), i >= 0
}

// PerText is the reverse of ParsePer.
func PerText(per pb.Per) string {
	if per < 0 || int(per) >= len(perNames) {
		return per.String()
	}
	return perNames[per]
}

// Three digits are no offset: YAML 1.1 rewrites -5:00 as -300.
var offsetText = regexp.MustCompile(`^([+-])(?:([0-9]{1,2})(?::([0-5][0-9]))?|([0-9]{2})([0-5][0-9]))$`)

// ParseOffset returns the minutes in "+02:00", "-0530" or "+2". "", "Z" and "UTC" are 0.
func ParseOffset(text string) (minutes int32, ok bool) {
	parts := offsetText.FindStringSubmatch(text)
	if parts == nil {
		return 0, text == "" || text == "Z" || text == "UTC"
	}
	h, _ := strconv.Atoi(parts[2] + parts[4]) // the pattern admits only digits
	m, _ := strconv.Atoi(parts[3] + parts[5]) // none are 0
	if minutes = int32(h*60 + m); parts[1] == "-" {
		minutes = -minutes
	}
	return minutes, h*60+m <= authz.MaxUTCOffset
}

// OffsetText is as in "+02:00", and empty for UTC.
func OffsetText(minutes int32) string {
	switch {
	case minutes < 0:
		return fmt.Sprintf("-%02d:%02d", -minutes/60, -minutes%60)
	case minutes > 0:
		return fmt.Sprintf("+%02d:%02d", minutes/60, minutes%60)
	}
	return ""
}

// Resets returns the end of a period in RFC 3339, and "" if there is no period.
func Resets(p *pb.Period) string {
	if p == nil {
		return ""
	}
	return time.UnixMilli(p.EndMs).UTC().Format(time.RFC3339)
}

// Now returns the time that a new command would count at. An idle chain's latest
// block may lie in a period that is over.
func Now(u *pb.Usage) int64 { return max(u.GetTimeMs(), time.Now().UnixMilli()) }

// TallyAt returns the totals of the period that a time lies in. They are zero if
// nothing was taken in it.
func TallyAt(u *pb.Usage, per pb.Per, utcOffset int32, ms int64) *pb.Tally {
	period := authz.PeriodAt(per, utcOffset, ms)
	if period == nil && u.GetLifetime() != nil {
		t := *u.Lifetime
		t.Period = nil
		return &t
	}
	for _, t := range u.GetPeriods() {
		if period != nil && t.Period.GetStartMs() == period.StartMs && t.Period.GetEndMs() == period.EndMs {
			return t
		}
	}
	return &pb.Tally{Period: period}
}
