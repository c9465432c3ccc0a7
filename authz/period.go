package authz

import (
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// MaxUTCOffset is how many minutes a calendar may be ahead of UTC, or behind it.
const MaxUTCOffset = 14 * 60

// PeriodAt returns the period that a time lies in, by a calendar that is some
// minutes ahead of UTC. It is nil for a budget that never resets.
func PeriodAt(per pb.Per, utcOffset int32, ms int64) *pb.Period {
	zone := time.FixedZone("", int(utcOffset)*60)
	t := time.UnixMilli(ms).In(zone)
	year, month, day := t.Date()
	start := time.Date(year, month, day, 0, 0, 0, 0, zone)
	var end time.Time
	switch per {
	case pb.Per_PER_HOUR:
		start = start.Add(time.Duration(t.Hour()) * time.Hour)
		end = start.Add(time.Hour)
	case pb.Per_PER_DAY:
		end = start.AddDate(0, 0, 1)
	case pb.Per_PER_WEEK:
		start = start.AddDate(0, 0, -(int(t.Weekday())+6)%7)
		end = start.AddDate(0, 0, 7)
	case pb.Per_PER_MONTH:
		start = start.AddDate(0, 0, 1-day)
		end = start.AddDate(0, 1, 0)
	default:
		return nil
	}
	return &pb.Period{StartMs: start.UnixMilli(), EndMs: end.UnixMilli()}
}

// inPeriods returns the levels with the periods that the command in progress falls
// in. Its time can run backwards, so one that a level has left behind is never
// entered again.
func (b *Block) inPeriods(policy string, from *pb.Levels) *pb.Levels {
	if from == nil {
		return nil
	}
	at := b.at.ArrivedMs
	for _, l := range from.Levels {
		at = max(at, accountOf(b.state, accountName(policy, l.Resource, nil)).PeriodStartMs)
	}
	placed := &pb.Levels{UtcOffset: from.UtcOffset}
	for _, l := range from.Levels {
		placed.Levels = append(placed.Levels, &pb.Level{Resource: l.Resource, Per: l.Per, Period: PeriodAt(l.Per, from.UtcOffset, at)})
	}
	return placed
}
