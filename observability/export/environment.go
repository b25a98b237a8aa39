package export

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// The exporters, and the protocols of the first.
const (
	otlp       = "otlp"
	console    = "console"
	scrape     = "prometheus"
	none       = "none"
	overHTTP   = "http/protobuf"
	overGRPC   = "grpc"
	maxInteger = math.MaxInt32
	// maxQueue bounds a queue, whose room is taken at the start.
	maxQueue = 1 << 24
)

// environment is the OTEL_* variables that the SDK does not read, or does not check.
// As the specification says, an empty one is unset, case does not matter, and a
// value that is not understood is ignored with a warning.
type environment struct {
	traces, metrics signal
	batching        []sdktrace.BatchSpanProcessorOption
	// prometheus is the address for that exporter, if it is named.
	prometheus string
	ignored    []error
}

// signal is where traces or metrics go.
type signal struct {
	exporters []string
	protocol  string
}

func (s signal) has(exporter string) bool { return slices.Contains(s.exporters, exporter) }

// CheckEnvironment reports the OTEL_* settings that Start ignores, one to a line.
// They deserve a warning, and are no reason to stop.
func CheckEnvironment() error { return errors.Join(readEnvironment().ignored...) }

// PrometheusAddress returns where OTEL_METRICS_EXPORTER=prometheus wants
// Pipeline.Handler served, or "" if that exporter is not named.
func PrometheusAddress() string { return readEnvironment().prometheus }

func readEnvironment() *environment {
	e := &environment{}
	if e.choice("OTEL_SDK_DISABLED", "true", "false") == "true" {
		return e
	}
	protocol := e.choice("OTEL_EXPORTER_OTLP_PROTOCOL", overHTTP, overGRPC)
	e.traces, e.metrics = e.signal("TRACES", protocol, otlp, console, none), e.signal("METRICS", protocol, otlp, console, scrape, none)
	if e.metrics.has(scrape) {
		port := e.integer("OTEL_EXPORTER_PROMETHEUS_PORT", 0, math.MaxUint16, 9464)
		e.prometheus = net.JoinHostPort(cmp.Or(strings.Trim(variable("OTEL_EXPORTER_PROMETHEUS_HOST"), "[]"), "localhost"), strconv.Itoa(port))
	}
	e.readBatching()
	e.choice("OTEL_METRICS_EXEMPLAR_FILTER", "always_on", "always_off", "trace_based")
	e.choice("OTEL_LOGS_EXPORTER", none)
	for _, name := range []string{"OTEL_CONFIG_FILE", "OTEL_EXPERIMENTAL_CONFIG_FILE", "OTEL_LOG_LEVEL"} {
		if variable(name) != "" {
			e.ignored = append(e.ignored, fmt.Errorf("%s is not supported, and is ignored", name))
		}
	}
	return e
}

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func (e *environment) ignore(name, value, advice string) {
	e.ignored = append(e.ignored, fmt.Errorf("%s: %q is ignored; %s", name, value, advice))
}

// known reports whether a value is one of the choices, and warns of another.
func (e *environment) known(name, value string, choices []string) bool {
	found := slices.Contains(choices, value)
	if !found && value != "" {
		e.ignore(name, value, "choose from "+strings.Join(choices, ", "))
	}
	return found
}

func (e *environment) choice(name string, choices ...string) string {
	if value := strings.ToLower(variable(name)); e.known(name, value, choices) {
		return value
	}
	return ""
}

func (e *environment) integer(name string, least, most, fallback int) int {
	text := variable(name)
	n, err := strconv.Atoi(text)
	if err == nil && least <= n && n <= most {
		return n
	}
	if text != "" {
		e.ignore(name, text, fmt.Sprintf("give an integer from %d to %d", least, most))
	}
	return fallback
}

// signal reads the variables of "TRACES" or "METRICS". Unlike the SDK's
// default, nothing is sent unless an endpoint or an exporter is named.
func (e *environment) signal(kind, protocol string, choices ...string) signal {
	s := signal{protocol: cmp.Or(e.choice("OTEL_EXPORTER_OTLP_"+kind+"_PROTOCOL", overHTTP, overGRPC), protocol, overHTTP)}
	name := "OTEL_" + kind + "_EXPORTER"
	for exporter := range strings.SplitSeq(strings.ToLower(variable(name)), ",") {
		exporter = strings.TrimSpace(exporter)
		if e.known(name, exporter, choices) && !s.has(exporter) {
			s.exporters = append(s.exporters, exporter)
		}
	}
	switch {
	case s.has(none):
		for _, exporter := range s.exporters {
			if exporter != none {
				e.ignore(name, exporter, "the list also has none")
			}
		}
		s.exporters = nil
	case s.exporters == nil && variable("OTEL_EXPORTER_OTLP_"+kind+"_ENDPOINT")+variable("OTEL_EXPORTER_OTLP_ENDPOINT") != "":
		s.exporters = []string{otlp}
	}
	return s
}

// readBatching overrides the SDK's own reading, in which a negative size is a panic.
func (e *environment) readBatching() {
	queue := e.integer("OTEL_BSP_MAX_QUEUE_SIZE", 1, maxQueue, sdktrace.DefaultMaxQueueSize)
	batch := e.integer("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1, queue, min(queue, sdktrace.DefaultMaxExportBatchSize))
	delay := e.integer("OTEL_BSP_SCHEDULE_DELAY", 0, maxInteger, sdktrace.DefaultScheduleDelay)
	timeout := e.integer("OTEL_BSP_EXPORT_TIMEOUT", 0, maxInteger, sdktrace.DefaultExportTimeout)
	e.batching = []sdktrace.BatchSpanProcessorOption{
		sdktrace.WithMaxQueueSize(queue), sdktrace.WithMaxExportBatchSize(batch),
		sdktrace.WithBatchTimeout(time.Duration(max(delay, 1)) * time.Millisecond), // zero would spin
		sdktrace.WithExportTimeout(time.Duration(timeout) * time.Millisecond),
	}
}
