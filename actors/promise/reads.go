package promise

import (
	"context"
	"errors"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/messages"
)

// doForRead carries out the effects that serve reads. The worker that fills a read's last part answers it.
func (a *Actor) doForRead(effect machine.Effect) {
	switch e := effect.(type) {
	case promises.Fill:
		copy(e.Part.Into, e.Data)
		filled(e.Part)
	case promises.ReadCopy:
		a.Go(func(context.Context) messages.Message {
			if err := readCopy(e); err != nil {
				return &promises.CopyFailed{Attempt: e, Changed: errors.Is(err, errCopyChanged)}
			}
			filled(e.Part)
			return nil
		})
	case promises.ReadChunk:
		a.Go(func(context.Context) messages.Message {
			if a.cfg.Cache.Read(e.Key, int(e.Part.Offset%chunkcache.ChunkSize), e.Part.Into) != nil {
				return &promises.ChunkFailed{Part: e.Part}
			}
			filled(e.Part)
			return nil
		})
	case promises.StoreChunk:
		a.Go(func(ctx context.Context) messages.Message {
			if err := a.cfg.Cache.Put(ctx, e.Key, e.Data); err != nil && e.FirstError {
				a.Recorder.Log.Warn().Err(err).Msg("a chunk was not cached; .status counts any more")
			}
			return e.Stored
		})
	case promises.DropChunks:
		a.Go(func(context.Context) messages.Message {
			a.cfg.Cache.Drop(e.Group)
			return &promises.ChunksDropped{}
		})
	case promises.WatchReader:
		e.Slot.OnFailure(func(error) { a.After(0, e.Left) })
	default:
		a.Do(effect)
	}
}

func filled(p promises.Part) {
	if p.Filled() {
		p.Read.Request.Answer(messages.Data(p.Read.Buffer))
	}
}
