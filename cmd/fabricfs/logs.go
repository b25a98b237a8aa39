package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/go-logr/logr/funcr"
	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel"

	"github.com/fabricfs/fabricfs/observability/export"
)

func parseLevel(name string) (zerolog.Level, error) {
	level, err := zerolog.ParseLevel(name)
	if err != nil || level < zerolog.TraceLevel || level > zerolog.ErrorLevel {
		return level, fmt.Errorf("there is no log level %q; choose trace, debug, info, warn or error", name)
	}
	return level, nil
}

func newLogger(level zerolog.Level) zerolog.Logger {
	var out io.Writer = escaping{os.Stderr}
	if isatty.IsTerminal(os.Stderr.Fd()) {
		out = consoleLog(os.Stderr)
	}
	return zerolog.New(out).Level(level).With().Timestamp().Logger()
}

// consoleLog escapes the parts of a line, and not the line, which has colours.
// The writer itself quotes the fields that are strings.
func consoleLog(out io.Writer) io.Writer {
	return zerolog.ConsoleWriter{
		Out: out, TimeFormat: time.TimeOnly,
		FormatFieldValue: func(value any) string { return escape(fmt.Sprintf("%s", value)) },
		FormatPrepare: func(event map[string]any) error {
			if message, ok := event[zerolog.MessageFieldName].(string); ok {
				event[zerolog.MessageFieldName] = escape(message)
			}
			return nil
		},
	}
}

func warnOfIgnoredTelemetry(log *zerolog.Logger) {
	if err := export.CheckEnvironment(); err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			log.Warn().Msg(line)
		}
	}
}

// logTelemetryErrors takes the SDK's errors, and its warnings of the variables that it reads itself.
func logTelemetryErrors(log *zerolog.Logger) {
	const warnings = 1
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn().Err(err).Msg("telemetry was not exported as asked") }))
	otel.SetLogger(funcr.NewJSON(func(detail string) {
		log.Warn().RawJSON("detail", []byte(detail)).Msg("a warning from OpenTelemetry")
	}, funcr.Options{Verbosity: warnings}))
}
