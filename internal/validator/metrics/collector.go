package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/fairbind/fairbind/authz"
)

func perValidator(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("fairbind_validator_"+name, help, []string{"validator", "name"}, nil)
}

var (
	healthy   = prometheus.NewDesc("fairbind_healthy", "1 while /healthz answers 200.", nil, nil)
	height    = prometheus.NewDesc("fairbind_height", "The last committed block.", nil, nil)
	blockTime = prometheus.NewDesc("fairbind_last_block_timestamp_seconds", "The time in the last block's header.", nil, nil)
	pool      = prometheus.NewDesc("fairbind_pool_commands", "Commands admitted here that no block has published.", nil, nil)
	waiting   = prometheus.NewDesc("fairbind_waiting_commands", "Published commands that have no verdict.", nil, nil)
	held      = prometheus.NewDesc("fairbind_held_commands", "Waiting commands held for an earlier, unpublished rival.", nil, nil)
	diskFree  = prometheus.NewDesc("fairbind_disk_free_bytes", "Free space on the fullest disk that the node writes to.", nil, nil)
	warned    = prometheus.NewDesc("fairbind_warning", "1 while /healthz carries a warning.", nil, nil)

	stampsAhead = prometheus.NewDesc("fairbind_stamps_ahead_seconds", "How far this node's stamps are ahead of its clock.", nil, nil)

	protocol  = prometheus.NewDesc("fairbind_protocol", "The protocol of the next block.", nil, nil)
	supported = prometheus.NewDesc("fairbind_protocol_supported", "The newest protocol that this node can run.", nil, nil)
	scheduled = prometheus.NewDesc("fairbind_protocol_scheduled", "The protocol that the admins have scheduled, or 0.", nil, nil)

	power         = perValidator("power", "Voting power.")
	reports       = perValidator("reports_total", "Blocks that carried its report.")
	missing       = perValidator("missing_reports_total", "Blocks that carried reports, but not its own.")
	abstentions   = perValidator("abstentions_total", "Its reports that did not fit the waiting list.")
	comparisons   = perValidator("comparisons_total", "Pairs of rivals on which its report was compared with the final order.")
	disagreements = perValidator("disagreements_total", "Pairs of rivals that it reported in the opposite of the final order.")
	offence       = perValidator("offence_height", "The latest height at which evidence shows it to have signed conflicting votes, or 0.")
	published     = perValidator("published_total", "Commands that it published, and that got a verdict.")
	stale         = perValidator("published_stale_total", "Those that a revocation, a suspension or a change of hands had already ruled out.")
	offset        = perValidator("clock_offset_seconds", "How far its recent stamps are ahead of the median.")
)

// collector reads a snapshot at each scrape, so no series outlives a validator.
type collector struct {
	monitor *Monitor
	node    Node
}

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		healthy, height, blockTime, pool, waiting, held, diskFree, warned, stampsAhead, protocol, supported, scheduled,
		power, reports, missing, abstentions, comparisons, disagreements, offence, published, stale, offset,
	} {
		out <- d
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	emit := func(d *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
		metric, err := prometheus.NewConstMetric(d, kind, value, labels...)
		if err != nil {
			metric = prometheus.NewInvalidMetric(d, err)
		}
		out <- metric
	}
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	s, flag := c.monitor.Snapshot(c.node), map[bool]float64{true: 1}
	emit(healthy, gauge, flag[s.OK()])
	emit(warned, gauge, flag[s.Warning != ""])
	emit(diskFree, gauge, float64(s.DiskFree))
	emit(height, gauge, float64(s.Height))
	emit(blockTime, gauge, float64(s.BlockTime.UnixMilli())/1e3)
	emit(pool, gauge, float64(s.Pool))
	emit(waiting, gauge, float64(s.Waiting))
	emit(held, gauge, float64(s.Held))
	emit(stampsAhead, gauge, s.StampsAhead.Seconds())
	emit(protocol, gauge, float64(s.Charter.GetProtocol()))
	emit(supported, gauge, authz.NewestProtocol)
	emit(scheduled, gauge, float64(s.Charter.GetUpgrade().GetProtocol()))
	for _, v := range s.Validators {
		emit(power, gauge, float64(v.Power), v.Address, v.Name)
		emit(reports, counter, float64(v.Reports), v.Address, v.Name)
		emit(missing, counter, float64(v.Missing), v.Address, v.Name)
		emit(abstentions, counter, float64(v.Abstentions), v.Address, v.Name)
		emit(comparisons, counter, float64(v.Comparisons), v.Address, v.Name)
		emit(disagreements, counter, float64(v.Disagreements), v.Address, v.Name)
		emit(offence, gauge, float64(v.Offence), v.Address, v.Name)
		emit(published, counter, float64(v.Published), v.Address, v.Name)
		emit(stale, counter, float64(v.Stale), v.Address, v.Name)
		if v.HasOffset {
			emit(offset, gauge, v.Offset, v.Address, v.Name)
		}
	}
}
