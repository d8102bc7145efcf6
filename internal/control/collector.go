package control

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

func describeMetric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("lfs_"+name, help, labels, nil)
}

var (
	operationsMetric = describeMetric("operations_total", "Operations recorded for at least one feed.", "type")
	logMetric        = describeMetric("log_bytes", "Disk space that the log takes.")
	logLimitMetric   = describeMetric("log_limit_bytes", "Size of the log beyond which a feed is aborted.")
	commitMetric     = describeMetric("commit_duration_seconds", "Time taken to make an epoch durable.")
	abortsMetric     = describeMetric("aborts_total", "Times that a feed was aborted.")
	problemsMetric   = describeMetric("problems", "Things that need attention, which lfs status lists.")

	backlogMetric = describeMetric("feed_backlog_entries", "Entries that await acknowledgement.", "feed")
	ageMetric     = describeMetric("feed_backlog_age_seconds", "Age of the oldest of those entries, or 0.", "feed")
	ackedMetric   = describeMetric("feed_consumed_entries_total",
		"Number of the last entry that was acknowledged or expired.", "feed")
	expiredMetric = describeMetric("feed_expired_entries_total", "Entries that the entry timeout cancelled.", "feed")
	gapsMetric    = describeMetric("feed_gaps_total", "Spans in which changes went unseen.", "feed")
	abortedMetric = describeMetric("feed_aborted", "1 while the feed is aborted and records nothing.", "feed")
	readerMetric  = describeMetric("feed_reader_attached", "1 while the feed has a reader.", "feed")
)

// collector makes metrics of a volume's status at each scrape, so that recording
// pays nothing for them and lfs status cannot disagree.
type collector struct {
	status volume.Status
	guard  *guard
}

// Describe declares nothing in advance: which feeds there are is known only at a scrape.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	var s *rpc.VolumeStatus
	err := c.guard.whileRunning(func() error {
		s = c.status.Volume()
		return nil
	})
	if err != nil {
		metrics <- prometheus.NewInvalidMetric(problemsMetric, err)
		return
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	for t, n := range s.GetRecordsByType() {
		counter(operationsMetric, n, format.Type(t).String())
	}
	gauge(logMetric, float64(s.GetLogBytes()))
	gauge(logLimitMetric, float64(s.GetMaxLogBytes()))
	commitTime := time.Duration(s.GetCommitTime())
	metrics <- prometheus.MustNewConstSummary(commitMetric, s.GetCommits(), commitTime.Seconds(), nil)
	counter(abortsMetric, s.GetAborts())
	gauge(problemsMetric, float64(len(s.GetProblems())))
	for _, f := range s.GetFeeds() {
		var age time.Duration
		if f.GetOldest() != 0 {
			age = max(time.Since(format.Time(f.GetOldest()).UTC()), 0)
		}
		name := f.GetName()
		gauge(backlogMetric, float64(f.GetLastSeq()-f.GetAckedSeq()), name)
		gauge(ageMetric, age.Seconds(), name)
		counter(ackedMetric, f.GetAckedSeq(), name)
		counter(expiredMetric, f.GetExpired(), name)
		counter(gapsMetric, f.GetGaps(), name)
		gauge(abortedMetric, oneIf(f.GetAborted()), name)
		gauge(readerMetric, oneIf(f.GetReader()), name)
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
