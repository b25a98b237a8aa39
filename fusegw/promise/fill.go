package promise

import (
	"context"
	"os"
)

// A file is read in steps, several at once, since each is a round trip to the provider.
const (
	copyStep   = 128 << 10
	stepsAhead = 8
)

type step struct {
	bytes []byte
	err   error
}

// fill leaves the reads to goroutines, since no context can end one that waits for a provider.
func (j *job) fill(ctx context.Context, temp *os.File, it *item) error {
	source, err := os.Open(j.source(it.inside))
	if err != nil {
		return err
	}
	var pending []chan step
	defer func() {
		if len(pending) == 0 {
			_ = source.Close()
		} else { // that waits for the reads
			go func() { _ = source.Close() }()
		}
	}()
	for offset := int64(0); offset < it.Size() || len(pending) > 0; {
		for ; offset < it.Size() && len(pending) < stepsAhead; offset += copyStep {
			read, bytes := make(chan step, 1), make([]byte, min(copyStep, it.Size()-offset))
			go func(offset int64) {
				j.reads <- struct{}{}
				defer func() { <-j.reads }()
				err := ctx.Err()
				if err == nil {
					_, err = source.ReadAt(bytes, offset)
				}
				read <- step{bytes, err}
			}(offset)
			pending = append(pending, read)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case s := <-pending[0]:
			if pending = pending[1:]; s.err == nil {
				_, s.err = temp.Write(s.bytes)
			}
			if s.err != nil {
				return s.err
			}
			j.advance(len(s.bytes))
		}
	}
	return nil
}
