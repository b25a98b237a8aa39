package fusegw

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

func errIrregular() error { return fmt.Errorf("%w: it is not a regular file", fabric.ErrInvalid) }

// readSome fills a new slice, unless the reader ends first.
func readSome(r io.Reader, size int) (data []byte, more bool, err error) {
	data = make([]byte, size)
	n, err := io.ReadFull(r, data)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return slices.Clone(data[:n]), false, nil
	}
	return data, true, err
}

// setFile streams to an ordinary file. It opens that only once the first part is
// read, so a small file is replaced in one commit or not at all.
func (c *Client) setFile(ctx context.Context, w *walk, r io.Reader) error {
	const part = 4 << 20
	data, more, err := readSome(r, part)
	if err != nil {
		return err
	}
	on, err := w.openFile(ctx)
	if err != nil {
		return err
	}
	defer c.release(on)
	for offset := 0; len(data) > 0 && err == nil; {
		_, err = ask[messages.Done](ctx, c.engine, messages.OpWrite, func(s *messages.Slot) messages.Request {
			return &messages.Write{Slot: s, On: on, Offset: offset, Data: data}
		})
		if offset, data = offset+len(data), nil; more && err == nil {
			data, more, err = readSome(r, part)
		}
	}
	if err == nil {
		_, err = ask[messages.Done](ctx, c.engine, messages.OpFsync, func(s *messages.Slot) messages.Request { return &messages.Flush{Slot: s, On: on} })
	}
	return err
}

// openFile truncates the file that the walk ended at, or creates it if it is missing.
func (w *walk) openFile(ctx context.Context) (messages.On, error) {
	flags := messages.OpenFlags{Write: true, Truncate: true}
	switch last := w.last(); {
	case len(w.missing) > 0:
		created, err := ask[messages.Created](ctx, w.client.engine, messages.OpCreate, func(s *messages.Slot) messages.Request {
			return &messages.MakeFile{Slot: s, Name: messages.Name{Parent: last.Node, Name: w.missing[0]}, Mode: unix.S_IFREG | 0o644, Open: &flags}
		})
		w.held = append(w.held, messages.Forgotten{Node: created.Entry.Node, Lookups: 1})
		return messages.On{Handle: created.Handle}, err
	case last.Attr.Mode.IsDir():
		return messages.On{}, fabric.ErrIsDir
	case !last.Attr.Mode.IsRegular():
		return messages.On{}, errIrregular()
	}
	return w.client.open(ctx, w.last().Node, flags)
}

func (c *Client) open(ctx context.Context, node messages.NodeID, flags messages.OpenFlags) (messages.On, error) {
	opened, err := ask[messages.Opened](ctx, c.engine, messages.OpOpen, func(s *messages.Slot) messages.Request {
		return &messages.Open{Slot: s, At: messages.At{Node: node}, Flags: flags}
	})
	return messages.On{Handle: opened.Handle}, err
}

func (c *Client) release(on messages.On) {
	c.tree.Post(messages.Adapter, &messages.Release{Slot: c.slots.Open(messages.OpRelease, messages.Origin{}, nil), On: on})
}
