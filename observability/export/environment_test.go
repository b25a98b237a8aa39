package export

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// setOnly leaves the test with just these variables, each without its OTEL_.
func setOnly(t *testing.T, settings ...string) {
	for _, setting := range os.Environ() {
		if name, _, _ := strings.Cut(setting, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv("OTEL_"+name, value)
	}
}

// No exporter is started here, so nothing is sent.
func TestVariablesAreReadAsSpecified(t *testing.T) {
	const endpoint = "EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:1;"
	for settings, want := range map[string]struct{ traces, metrics, protocol, prometheus, warning string }{
		"TRACES_EXPORTER=":                                 {},
		endpoint + "TRACES_EXPORTER=":                      {traces: "otlp", metrics: "otlp"},
		endpoint + "TRACES_EXPORTER=None":                  {metrics: "otlp"},
		endpoint + "SDK_DISABLED=TRUE":                     {},
		endpoint + "SDK_DISABLED=1":                        {traces: "otlp", metrics: "otlp", warning: "OTEL_SDK_DISABLED"},
		"TRACES_EXPORTER=Console, OTLP,,console":           {traces: "console otlp"},
		"TRACES_EXPORTER=zipkin,console":                   {traces: "console", warning: `"zipkin" is ignored`},
		"TRACES_EXPORTER=prometheus":                       {warning: "OTEL_TRACES_EXPORTER"},
		"METRICS_EXPORTER=console,none":                    {warning: `"console" is ignored`},
		"METRICS_EXPORTER=prometheus":                      {metrics: "prometheus", prometheus: "localhost:9464"},
		"TRACES_EXPORTER=otlp;EXPORTER_OTLP_PROTOCOL=GRPC": {traces: "otlp", protocol: "grpc"},
		"EXPORTER_OTLP_TRACES_PROTOCOL=http/json":          {protocol: "http/protobuf", warning: "http/json"},
		"LOGS_EXPORTER=otlp":                               {warning: "OTEL_LOGS_EXPORTER"},
		"CONFIG_FILE=otel.yaml":                            {warning: "OTEL_CONFIG_FILE"},
		"METRICS_EXPORTER=prometheus;EXPORTER_PROMETHEUS_HOST=::1;EXPORTER_PROMETHEUS_PORT=x": {
			metrics: "prometheus", prometheus: "[::1]:9464", warning: "PORT",
		},
	} {
		setOnly(t, strings.Split(settings, ";")...)
		e := readEnvironment()
		require.Equal(t, want.traces, strings.Join(e.traces.exporters, " "), settings)
		require.Equal(t, want.metrics, strings.Join(e.metrics.exporters, " "), settings)
		require.Equal(t, want.prometheus, PrometheusAddress(), settings)
		if want.protocol != "" {
			require.Equal(t, want.protocol, e.traces.protocol, settings)
		}
		if want.warning == "" {
			require.NoError(t, CheckEnvironment(), settings)
		} else {
			require.ErrorContains(t, CheckEnvironment(), want.warning, settings)
		}
	}
}

func TestBadNumbersStopNothingAndInstancesDiffer(t *testing.T) {
	setOnly(t, "TRACES_EXPORTER=console", "BSP_MAX_QUEUE_SIZE=-1", "BSP_MAX_EXPORT_BATCH_SIZE=-1", "BSP_SCHEDULE_DELAY=soon")
	require.ErrorContains(t, CheckEnvironment(), "OTEL_BSP_MAX_QUEUE_SIZE")
	instances := map[string]bool{}
	for range 2 {
		var out bytes.Buffer
		p, err := New(t.Context(), Config{Console: &out})
		require.NoError(t, err)
		_, span := p.Tracing.Tracer("test").Start(t.Context(), "one")
		span.End()
		require.NoError(t, p.Shutdown(t.Context()))
		instances[regexp.MustCompile(`service\.instance\.id[^}]+`).FindString(out.String())] = true
	}
	require.Len(t, instances, 2)
}
