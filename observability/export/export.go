// Package export sends a gateway's telemetry where the standard OTEL_* variables
// say, and serves it to Prometheus. It is apart from package observability so
// that a program with providers of its own does not link the exporters.
package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/exporters/stdout/stdoutmetric"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// maxSeries bounds those of one metric, and has room for each actor of a thousand volumes.
const maxSeries = 20_000

// Pipeline is the providers for one process. Each is nil if nothing takes its
// signal, so telemetry that is off costs nothing.
type Pipeline struct {
	Tracing trace.TracerProvider
	Metrics metric.MeterProvider

	registry *prometheus.Registry
	closers  []func(context.Context) error
}

// Config describes the process to its pipeline.
type Config struct {
	Version string
	// Instance is service.instance.id, and a new UUID by default. Processes that
	// serve one mount in turn should share it.
	Instance string
	// Scraped makes Handler serve metrics, as the prometheus exporter does.
	Scraped bool
	// Console takes the lines of the console exporter. The default is standard output.
	Console io.Writer
}

// Start is New with the defaults.
func Start(ctx context.Context, version string, scraped bool) (*Pipeline, error) {
	return New(ctx, Config{Version: version, Scraped: scraped})
}

// New sets the providers up, and connects to nothing yet. Export happens in the
// background, from bounded queues. No variable makes it fail: an exporter that
// cannot be set up is left out, and reported to OpenTelemetry's error handler.
func New(ctx context.Context, cfg Config) (*Pipeline, error) {
	p, env := &Pipeline{}, readEnvironment()
	if env.traces.exporters == nil && env.metrics.exporters == nil && !cfg.Scraped {
		return p, nil
	}
	if cfg.Console == nil {
		cfg.Console = os.Stdout
	}
	origin, err := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithHost(), resource.WithAttributes(
		attribute.String("service.name", "fabricfs"), attribute.String("service.version", cfg.Version),
		attribute.String("service.instance.id", cmp.Or(cfg.Instance, uuid.NewString())),
	), resource.WithFromEnv())
	if err != nil {
		otel.Handle(err) // a malformed OTEL_RESOURCE_ATTRIBUTES still leaves the rest
	}
	p.startTracing(ctx, origin, env, cfg)
	return p, p.startMetrics(ctx, origin, env, cfg)
}

func spanExporter(ctx context.Context, name, protocol string, out io.Writer) (sdktrace.SpanExporter, error) {
	switch {
	case name == console:
		return stdouttrace.New(stdouttrace.WithWriter(out))
	case protocol == overGRPC:
		return otlptracegrpc.New(ctx)
	}
	return otlptracehttp.New(ctx)
}

func metricExporter(ctx context.Context, name, protocol string, out io.Writer) (sdkmetric.Exporter, error) {
	switch {
	case name == console:
		return stdoutmetric.New(stdoutmetric.WithWriter(out))
	case protocol == overGRPC:
		return otlpmetricgrpc.New(ctx)
	}
	return otlpmetrichttp.New(ctx)
}

func (p *Pipeline) startTracing(ctx context.Context, origin *resource.Resource, env *environment, cfg Config) {
	var options []sdktrace.TracerProviderOption
	for _, name := range env.traces.exporters {
		if exporter, err := spanExporter(ctx, name, env.traces.protocol, cfg.Console); err != nil {
			otel.Handle(err)
		} else {
			options = append(options, sdktrace.WithBatcher(exporter, env.batching...))
		}
	}
	if len(options) > 0 {
		provider := sdktrace.NewTracerProvider(append(options, sdktrace.WithResource(origin))...)
		p.Tracing, p.closers = provider, append(p.closers, provider.Shutdown)
	}
}

func (p *Pipeline) startMetrics(ctx context.Context, origin *resource.Resource, env *environment, cfg Config) error {
	var options []sdkmetric.Option
	for _, name := range env.metrics.exporters {
		if name == scrape {
			continue
		}
		if exporter, err := metricExporter(ctx, name, env.metrics.protocol, cfg.Console); err != nil {
			otel.Handle(err)
		} else {
			options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)))
		}
	}
	if cfg.Scraped || env.metrics.has(scrape) {
		p.registry = prometheus.NewRegistry()
		p.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		reader, err := otelprometheus.New(otelprometheus.WithRegisterer(p.registry), otelprometheus.WithoutScopeInfo())
		if err != nil {
			return err
		}
		options = append(options, sdkmetric.WithReader(reader))
	}
	if len(options) > 0 {
		provider := sdkmetric.NewMeterProvider(append(options, sdkmetric.WithResource(origin), sdkmetric.WithCardinalityLimit(maxSeries))...)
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
