package fusegw

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"sync"
	"syscall"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	maxLinks = 40
	readSize = 1 << 20
)

// Client reads and writes a store by the paths and rules of a mount, without
// one. It runs the same actors, and may be used beside any number of mounts.
type Client struct {
	*engine
	closeOnce func() error
}

// noKernel is the cache of a gateway that has no kernel.
type noKernel struct{}

func (noKernel) Invalidate(messages.Invalidation, func()) bool { return true }

// Open returns a client of a store. Close it.
func Open(ctx context.Context, opts Options) (*Client, error) {
	if opts.CFC.policy().Mode.Checks() || opts.CFC.WritebackXattrs {
		return nil, errors.New("CFC is for mounts: a client cannot prepare its writes")
	} else if opts.Workspace || opts.PromisesOnly {
		return nil, errors.New("a workspace is for mounts, and so are promises")
	}
	opts.UID, opts.GID, opts.GroupWrites = nil, nil, false // a client acts as its own user
	set := opts.settings()
	set.isClient = true
	e, err := newPrivateEngine(ctx, set)
	if err != nil {
		return nil, err
	}
	if err := e.start("", noKernel{}); err != nil {
		return nil, errors.Join(err, e.discard())
	}
	return &Client{engine: e, closeOnce: sync.OnceValue(e.stop)}, nil
}

// Close stops the client.
func (c *Client) Close() error { return c.closeOnce() }

// PathError is the failure of a Client's call. Errors.Is matches its cause, and
// also the errno that a mount would have given.
type PathError struct {
	Path  string
	Errno syscall.Errno
	Err   error
}

func (e *PathError) Error() string { return e.Path + ": " + e.Err.Error() }

func (e *PathError) Unwrap() []error { return []error{e.Err, e.Errno} }

func failedAt(name string, err error) error {
	if err == nil {
		return nil
	}
	return &PathError{Path: name, Errno: messages.Errno(err), Err: withPatternDetail(err)}
}

// withPatternDetail describes a pattern's failure in full, for a caller who has no error.log.
func withPatternDetail(err error) error {
	if failure, ok := errors.AsType[*layout.PatternError](err); ok {
		return &layout.PatternError{Summary: failure.Detail, Detail: failure.Detail, Invalid: failure.Invalid}
	}
	return err
}

// Get copies one revision of a file to w.
func (c *Client) Get(ctx context.Context, name string, w io.Writer) error {
	walked, err := c.walkTo(ctx, name)
	defer walked.end()
	switch {
	case err != nil:
	case walked.last().Location.Role == layout.Value && walked.last().Attr.Mode.IsDir():
		err = fmt.Errorf("%w; get %s.json instead", fabric.ErrIsDir, path.Join(walked.names...))
	case walked.last().Attr.Mode.IsDir():
		err = fabric.ErrIsDir
	case !walked.last().Attr.Mode.IsRegular():
		err = errIrregular()
	default:
		err = c.copyNode(ctx, walked.last().Node, w)
	}
	return failedAt(name, err)
}

func (c *Client) copyNode(ctx context.Context, node messages.NodeID, w io.Writer) error {
	on, err := c.open(ctx, node, messages.OpenFlags{Read: true})
	if err != nil {
		return err
	}
	defer c.release(on)
	for offset := 0; ; offset += readSize {
		data, err := ask[messages.Data](ctx, c.engine, messages.OpRead, func(s *messages.Slot) messages.Request {
			return &messages.Read{Slot: s, On: on, Offset: offset, Size: readSize}
		})
		if err == nil {
			_, err = w.Write(data)
		}
		if err != nil || len(data) < readSize {
			return err
		}
	}
}

// Set creates or replaces a file with what r holds, in one commit. A large one
// under files/ is streamed, and takes several.
func (c *Client) Set(ctx context.Context, name string, r io.Reader) error {
	walked, err := c.walk(ctx, name)
	defer walked.end()
	var target messages.Name
	switch {
	case err != nil:
	case len(walked.missing) > 1:
		err = walked.notFound()
	case walked.last().Node.Tree().Info().Posix:
		return failedAt(name, c.setFile(ctx, walked, r))
	case len(walked.missing) == 1:
		target = messages.Name{Parent: walked.last().Node, Name: walked.missing[0]}
	case len(walked.names) == 0:
		err = fabric.ErrIsDir
	default:
		target = messages.Name{Parent: walked.entries[len(walked.names)-1].Node, Name: walked.names[len(walked.names)-1]}
	}
	var text []byte
	if err == nil {
		text, err = layout.ReadLimited(r)
	}
	if err == nil {
		_, err = ask[messages.Done](ctx, c.engine, messages.OpPut, func(s *messages.Slot) messages.Request {
			return &messages.Put{Slot: s, Name: target, Text: text}
		})
	}
	return failedAt(name, err)
}
