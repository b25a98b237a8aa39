package csi

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/nodewire"
	"github.com/fabricfs/fabricfs/messages"
)

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// need refuses a request that lacks a field.
func need(field, value string) error {
	if value == "" {
		return invalid("%s is missing", field)
	}
	return nil
}

// withCode makes an error that it does not know Unavailable, after which an orchestrator takes the outcome for unknown, and tries again.
func withCode(err error) error {
	if _, hasCode := status.FromError(err); hasCode {
		return err
	}
	code := codes.Unavailable
	for _, row := range [...]struct {
		err  error
		code codes.Code
	}{
		{context.DeadlineExceeded, codes.DeadlineExceeded},
		{fabric.ErrNotFound, codes.NotFound},
		{fabric.ErrExists, codes.AlreadyExists},
		{fabric.ErrInvalid, codes.InvalidArgument},
		{fabric.ErrNameTooLong, codes.InvalidArgument},
		{fabric.ErrQuota, codes.OutOfRange},
		{fabric.ErrFull, codes.ResourceExhausted},
		{fabric.ErrInUse, codes.FailedPrecondition},
		{messages.ErrUnsupported, codes.Unimplemented},
	} {
		if errors.Is(err, row.err) {
			code = row.code
		}
	}
	if refused, ok := errors.AsType[*nodewire.Error](err); ok && refused.Refusal != "" {
		code = map[nodewire.Refusal]codes.Code{
			nodewire.NotFound: codes.NotFound, nodewire.Invalid: codes.InvalidArgument, nodewire.Different: codes.AlreadyExists, nodewire.InUse: codes.FailedPrecondition,
		}[refused.Refusal]
	}
	return status.Error(max(code, codes.Unknown), err.Error())
}
