package scenarios_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	metricspb "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// collector takes OTLP, and keeps the spans and the text of everything.
type collector struct {
	collectorpb.UnimplementedTraceServiceServer
	mu    sync.Mutex
	spans []*tracepb.Span
	text  strings.Builder
}

func (c *collector) Export(_ context.Context, r *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.text.WriteString(r.String())
	for _, resource := range r.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			c.spans = append(c.spans, scope.GetSpans()...)
		}
	}
	return &collectorpb.ExportTraceServiceResponse{}, nil
}

type metricsCollector struct {
	metricspb.UnimplementedMetricsServiceServer
	into *collector
}

func (m metricsCollector) Export(_ context.Context, r *metricspb.ExportMetricsServiceRequest) (*metricspb.ExportMetricsServiceResponse, error) {
	m.into.mu.Lock()
	defer m.into.mu.Unlock()
	m.into.text.WriteString(r.String())
	return &metricspb.ExportMetricsServiceResponse{}, nil
}

func (c *collector) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	traces, metrics := &collectorpb.ExportTraceServiceRequest{}, &metricspb.ExportMetricsServiceRequest{}
	if r.URL.Path == "/v1/traces" && proto.Unmarshal(body, traces) == nil {
		_, _ = c.Export(r.Context(), traces)
	} else if r.URL.Path == "/v1/metrics" && proto.Unmarshal(body, metrics) == nil {
		_, _ = metricsCollector{into: c}.Export(r.Context(), metrics)
	}
}

func listen(t testing.TB) net.Listener {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func (c *collector) start(t *testing.T, protocol string) (endpoint string) {
	if protocol != "grpc" {
		server := httptest.NewServer(c)
		t.Cleanup(server.Close)
		return server.URL
	}
	server, listener := grpc.NewServer(), listen(t)
	collectorpb.RegisterTraceServiceServer(server, c)
	metricspb.RegisterMetricsServiceServer(server, metricsCollector{into: c})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return "http://" + listener.Addr().String()
}

func (c *collector) span(t *testing.T, name, containing string) *tracepb.Span {
	i := slices.IndexFunc(c.spans, func(s *tracepb.Span) bool { return s.GetName() == name && strings.Contains(s.String(), containing) })
	require.GreaterOrEqual(t, i, 0, "no span %s with %q", name, containing)
	return c.spans[i]
}

func TestTracesAndMetricsReachACollectorByTheUnmount(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	for _, protocol := range []string{"http/protobuf", "grpc"} {
		t.Run(protocol, func(t *testing.T) {
			s, c := newSite(t, `{"a":0}`), &collector{}
			s.env = append(s.env, "OTEL_EXPORTER_OTLP_ENDPOINT="+c.start(t, protocol), "OTEL_EXPORTER_OTLP_PROTOCOL="+protocol,
				"OTEL_SERVICE_NAME=own-name", "OTEL_BSP_SCHEDULE_DELAY=3600000")
			m := s.serve("--chaos", "--log-level=trace", "--deadline=cell-write=1s")
			m.killChild()
			m.write(m.in("a"), "classified")
			id := m.status().LastMutation.ID
			require.Error(t, put(m.in("a.json"), "classified"))
			s.ok("chaos", "kill", "handle", "--mount", m.dir)
			unlock := s.lockStore()
			require.Error(t, put(m.in("a"), "classified too"))
			unlock()
			m.awaitState("online")
			s.ok("unmount", m.dir)
			require.Zero(t, m.exitCode())

			c.mu.Lock()
			defer c.mu.Unlock()
			flush := c.span(t, "fabricfs.flush", id)
			var steps []string
			for _, event := range flush.GetEvents() {
				steps = append(steps, event.GetName())
			}
			require.Equal(t, []string{
				"actor adapter", "actor handle", "actor projection", "actor mutation",
				"queued", "validating", "applying", "syncing", "projecting", "finalizing",
			}, steps)
			require.Equal(t, flush.GetSpanId(), c.span(t, "store.commit", id).GetParentSpanId())
			require.Contains(t, m.log(), hex.EncodeToString(c.span(t, "fabricfs.write", "EINVAL").GetTraceId()))
			c.span(t, "fabricfs.flush", "timed-out-unknown")
			c.span(t, "fabricfs.actor.restart", "handle")
			c.span(t, "fabricfs.process.restart", "ended")
			c.span(t, "fabricfs.connection.change", "reconciling")
			for _, word := range []string{"own-name", "fabricfs.request.duration", "fabricfs.mailbox.depth", "fabricfs.actor.restarts", "fabricfs.mutations"} {
				require.Contains(t, c.text.String(), word)
			}
			require.NotContains(t, c.text.String()+m.log(), "classified")
		})
	}
}

func TestACollectorThatNeverAnswersHoldsNothingUp(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{"a":"x"}`)
	s.env = append(s.env, "OTEL_EXPORTER_OTLP_ENDPOINT=http://"+listen(t).Addr().String(),
		"OTEL_EXPORTER_OTLP_TIMEOUT=3600000", "OTEL_BSP_EXPORT_TIMEOUT=3600000", "OTEL_BSP_MAX_QUEUE_SIZE=16", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=4")
	m := s.serve()
	for range 200 {
		require.Equal(t, "x", m.read(m.in("a")))
	}
	require.NoError(t, m.process.Process.Signal(syscall.SIGTERM))
	require.Zero(t, m.exitCode())
}

// get returns the status and the body, or the error.
func get(address string) string {
	request, err := http.NewRequestWithContext(context.Background(), http.MethodGet, address, nil)
	if err != nil {
		return err.Error()
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(body))
}

func (m *mount) metricsAddress() string {
	return regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(m.log())
}

func TestHealthChecksFollowTheStoreAndSurviveARestart(t *testing.T) {
	m := newSite(t, `{"a":0}`).serve("--metrics=127.0.0.1:0", "--deadline=cell-write=200ms")
	base := "http://" + m.metricsAddress()
	require.Equal(t, "200 online\n", get(base+"/readyz"))
	unlock := m.lockStore()
	require.Error(t, put(m.in("a"), "1"))
	// The deadline answers the caller by itself; the actors hear of it just after.
	eventually(t, "it is not ready", func() bool { return strings.HasPrefix(get(base+"/readyz"), "503 ") })
	require.Equal(t, "200 ok\n", get(base+"/healthz"))
	require.Regexp(t, `fabricfs_request_duration_seconds_count\{errno="ETIMEDOUT",mount="[^"]+",op="flush"\} 1`, get(base+"/metrics"))
	unlock()
	m.killChild()
	require.Regexp(t, `fabricfs_process_restarts_total\S+ 1`, get(base+"/metrics"))
}

func TestTheDashboardAndTheAlertsWorkInPrometheus(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	testenv.NeedPrograms(t, "prometheus", "promtool")
	s := newSite(t, `{"a":0}`)
	s.ok("quota", "set", "home", "--bytes=1MiB", "--inodes=100")
	m := s.serve("--metrics=127.0.0.1:0")
	rules, err := filepath.Abs("../observability/alerts.yml")
	require.NoError(t, err)
	o := s.exec(nil, "promtool", "test", "rules", filepath.Join(filepath.Dir(rules), "testdata/alerts_test.yml"))
	require.Zero(t, o.code, o.stdout+o.stderr)

	free := listen(t)
	require.NoError(t, free.Close())
	config := fmt.Sprintf("{global: {scrape_interval: 200ms}, rule_files: [%q], scrape_configs: [{job_name: fabricfs, static_configs: [{targets: [%q]}]}]}",
		rules, m.metricsAddress())
	prometheus := exec.CommandContext(t.Context(), "prometheus", "--config.file="+s.file("prometheus.yml", config),
		"--storage.tsdb.path="+filepath.Join(s.root, "tsdb"), "--web.listen-address="+free.Addr().String())
	require.NoError(t, prometheus.Start())
	t.Cleanup(func() { _ = prometheus.Wait() })

	dashboard, err := os.ReadFile("../observability/dashboard.json")
	require.NoError(t, err)
	var queries []string
	for _, panel := range parse(t, string(dashboard)).Get("panels").All() {
		for _, target := range panel.Get("targets").All() {
			queries = append(queries, strings.NewReplacer("$mount", ".*", "$instance", ".*", "$__rate_interval", "1m").Replace(target.Get("expr").Text()))
		}
	}
	require.NotEmpty(t, queries)
	// An alert is quiet on a healthy mount, so it is its metrics that must exist.
	queries = append(queries, regexp.MustCompile(`fabricfs_\w+`).FindAllString(m.read(rules), -1)...)
	for _, query := range queries {
		eventually(t, query+" has data", func() bool {
			m.write(m.in("a"), query)
			require.Error(t, put(m.in("a.json"), "bad"))
			return strings.Contains(get("http://"+free.Addr().String()+"/api/v1/query?query="+url.QueryEscape(query)), `"result":[{`)
		})
	}
	m.sync()
}
