// Package export sends a gateway's telemetry where the standard OTEL_* variables
// say, and serves it to Prometheus. It is apart from package observability so
// that a program with providers of its own does not link the exporters.
package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Pipeline is the providers for one process. Each is nil if nothing takes its
// signal, so telemetry that is off costs nothing.
type Pipeline struct {
	Tracing trace.TracerProvider
	Metrics metric.MeterProvider

	registry *prometheus.Registry
	closers  []func(context.Context) error
}

// route is how a signal is sent.
type route int

const (
	off route = iota
	overHTTP
	overGRPC
)

// routeOf reads the variables of "TRACES" or "METRICS". Unlike the SDK's
// default, nothing is sent unless an endpoint or the otlp exporter is named.
func routeOf(signal string) (route, error) {
	setting := func(name string) string {
		return strings.TrimSpace(cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name)))
	}
	exporter := strings.ToLower(strings.TrimSpace(os.Getenv("OTEL_" + signal + "_EXPORTER")))
	switch {
	case strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true"), exporter == "none", exporter == "" && setting("ENDPOINT") == "":
		return off, nil
	case exporter != "" && exporter != "otlp":
		return off, fmt.Errorf("OTEL_%s_EXPORTER is %q; choose otlp or none (for Prometheus, pass --metrics)", signal, exporter)
	}
	switch protocol := strings.ToLower(setting("PROTOCOL")); protocol {
	case "", "http/protobuf":
		return overHTTP, nil
	case "grpc":
		return overGRPC, nil
	default:
		return off, fmt.Errorf("the OTLP protocol is set to %q; choose http/protobuf or grpc", protocol)
	}
}

// CheckEnvironment reports OTEL_* variables that Start would refuse.
func CheckEnvironment() error {
	if _, err := routeOf("TRACES"); err != nil {
		return err
	}
	_, err := routeOf("METRICS")
	return err
}

// Start sets the providers up, and connects to nothing yet. Export happens in
// the background, from bounded queues. Scraped makes Handler serve metrics.
func Start(ctx context.Context, version string, scraped bool) (*Pipeline, error) {
	p := &Pipeline{}
	traces, errTraces := routeOf("TRACES")
	metrics, errMetrics := routeOf("METRICS")
	if err := errors.Join(errTraces, errMetrics); err != nil || traces == off && metrics == off && !scraped {
		return p, err
	}
	// A malformed OTEL_RESOURCE_ATTRIBUTES still leaves the rest.
	origin, _ := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithHost(), resource.WithAttributes(
		attribute.String("service.name", "fabricfs"), attribute.String("service.version", version),
		attribute.String("service.instance.id", strconv.Itoa(os.Getpid())),
	), resource.WithFromEnv())
	if err := p.startTracing(ctx, origin, traces); err != nil {
		return nil, err
	}
	return p, p.startMetrics(ctx, origin, metrics, scraped)
}

func (p *Pipeline) startTracing(ctx context.Context, origin *resource.Resource, via route) (err error) {
	var exporter sdktrace.SpanExporter
	switch via {
	case off:
		return nil
	case overHTTP:
		exporter, err = otlptracehttp.New(ctx)
	case overGRPC:
		exporter, err = otlptracegrpc.New(ctx)
	}
	if err != nil {
		return err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(origin), sdktrace.WithBatcher(exporter))
	p.Tracing, p.closers = provider, append(p.closers, provider.Shutdown)
	return nil
}

func (p *Pipeline) startMetrics(ctx context.Context, origin *resource.Resource, via route, scraped bool) (err error) {
	var (
		options  []sdkmetric.Option
		exporter sdkmetric.Exporter
	)
	switch via {
	case off:
	case overHTTP:
		exporter, err = otlpmetrichttp.New(ctx)
	case overGRPC:
		exporter, err = otlpmetricgrpc.New(ctx)
	}
	if err != nil {
		return err
	} else if exporter != nil {
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)))
	}
	if scraped {
		p.registry = prometheus.NewRegistry()
		p.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		reader, err := otelprometheus.New(otelprometheus.WithRegisterer(p.registry), otelprometheus.WithoutScopeInfo())
		if err != nil {
			return err
		}
		options = append(options, sdkmetric.WithReader(reader))
	}
	if len(options) > 0 {
		provider := sdkmetric.NewMeterProvider(append(options, sdkmetric.WithResource(origin))...)
		p.Metrics, p.closers = provider, append(p.closers, provider.Shutdown)
	}
	return nil
}

// Shutdown sends what is queued, until the context ends.
func (p *Pipeline) Shutdown(ctx context.Context) error {
	results := make(chan error, len(p.closers))
	for _, closer := range p.closers {
		go func() { results <- closer(ctx) }()
	}
	var err error
	for range p.closers {
		select {
		case failure := <-results:
			err = errors.Join(err, failure)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

// Handler serves /metrics, /healthz (the process answers) and /readyz (the store
// is online).
func (p *Pipeline) Handler(status func() observability.Status) http.Handler {
	mux := http.NewServeMux()
	if p.registry != nil {
		mux.Handle("GET /metrics", promhttp.HandlerFor(p.registry, promhttp.HandlerOpts{}))
	}
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		status()
		_, _ = fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		state := status().Connection.State
		if state != string(messages.Online) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = fmt.Fprintln(w, state)
	})
	return mux
}
