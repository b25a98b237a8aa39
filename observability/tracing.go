package observability

import (
	"context"
	"syscall"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

const scope = "github.com/fabricfs/fabricfs"

const (
	operationKey attribute.Key = "fabricfs.operation.id"
	errnoKey     attribute.Key = "fabricfs.errno"
)

func (r *Recorder) startSpan(s *messages.Slot) {
	_, span := r.tracer.Start(context.Background(), "fabricfs."+s.Op.String(), trace.WithSpanKind(trace.SpanKindServer))
	if span.IsRecording() {
		s.Span = span
	}
}

func endSpan(s *messages.Slot, err error) {
	path, id := s.Subject()
	if path != "" {
		s.Span.SetAttributes(attribute.String("file.path", path))
	}
	if id != (fabric.OpID{}) {
		s.Span.SetAttributes(operationKey.String(id.String()), attribute.String("fabricfs.outcome", string(OutcomeOf(err))))
	}
	if s.Interrupted() {
		s.Span.SetAttributes(attribute.Bool("fabricfs.interrupted", true))
	}
	if errno := messages.Errno(err); errno != 0 {
		s.Span.SetAttributes(errnoKey.String(messages.ErrnoName(err)))
		if errno != syscall.ENOENT && errno != syscall.ENODATA {
			s.Span.SetStatus(codes.Error, err.Error())
		}
	}
	s.Span.End()
}

// StoreCall runs a call to the backend, as a child of the request's span if
// that is traced. The context carries the span to the backend.
func (r *Recorder) StoreCall(ctx context.Context, s *messages.Slot, name string, call func(context.Context) error) error {
	if s == nil || s.Span == nil {
		return call(ctx)
	}
	ctx, span := r.tracer.Start(trace.ContextWithSpan(ctx, s.Span), "store."+name, trace.WithSpanKind(trace.SpanKindClient))
	defer span.End()
	if _, id := s.Subject(); id != (fabric.OpID{}) {
		span.SetAttributes(operationKey.String(id.String()))
	}
	err := call(ctx)
	if err != nil {
		span.SetStatus(codes.Error, err.Error())
	}
	return err
}

// Event logs something that happened to the gateway as a whole, and traces it
// as the event of a span of its own.
func (r *Recorder) Event(name string, attributes ...attribute.KeyValue) {
	entry := r.Log.Warn()
	for _, a := range attributes {
		entry = entry.Str(string(a.Key), a.Value.String())
	}
	if r.tracer != nil {
		_, span := r.tracer.Start(context.Background(), "fabricfs."+name, trace.WithAttributes(attributes...))
		span.AddEvent(name, trace.WithAttributes(attributes...))
		span.End()
		entry = entry.Stringer("trace_id", span.SpanContext().TraceID())
	}
	entry.Msg(name)
}
