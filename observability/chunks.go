package observability

import (
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/fabricfs/fabricfs/fabric"
)

func chunkMetrics() []statusMetric {
	perBucket := func(value func(fabric.ChunkTraffic) uint64) func(*Status, reporter) {
		return func(s *Status, report reporter) {
			for _, t := range s.Chunks {
				report(int(value(t)), attribute.String("place", t.Place))
			}
		}
	}
	return []statusMetric{
		{"fabricfs.chunks.requests", "{request}", "Requests to object storage.", true,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return t.Requests })},
		{"fabricfs.chunks.retries", "{request}", "Those of them that repeated another.", true,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return t.Retries })},
		{"fabricfs.chunks.failures", "{failure}", "Reads, commits and rounds of collection that object storage has failed.", true,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return t.Failures })},
		{"fabricfs.chunks.sent", "By", "Bytes sent to object storage.", true,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return t.SentBytes })},
		{"fabricfs.chunks.received", "By", "Bytes received from object storage.", true,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return t.ReceivedBytes })},
		{"fabricfs.chunks.cache.size", "By", "Disk space of the host's cache of object storage.", false,
			perBucket(func(t fabric.ChunkTraffic) uint64 { return uint64(t.Cache.Bytes) })},
	}
}

// ObserveVolumesChunks reports, for the life of the provider, the use of object storage that a node's volumes share.
func ObserveVolumesChunks(provider metric.MeterProvider, chunks func() []fabric.ChunkTraffic) error {
	_, err := observe(provider.Meter(scope), attribute.String("mount", allVolumes), chunkMetrics(), func() Status { return Status{Chunks: chunks()} })
	return err
}
