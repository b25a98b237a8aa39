package publish_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/publish"
)

const (
	name, content = "file", "the whole content"
	// writerRole, as its first argument, makes the test binary a writer that dies after a stage.
	writerRole = "die-after"
)

func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != writerRole {
		m.Run()
		return
	}
	p := at(os.Args[3])
	p.OnStage = func(stage publish.Stage) {
		if strconv.Itoa(int(stage)) == os.Args[2] {
			_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
			select {}
		}
	}
	_, err := p.publish(context.Background())
	panic(err)
}

// place is a directory in which one file is published.
type place struct {
	*publish.Dir
	file              *os.File
	writes, announced atomic.Int32
}

func at(path string) *place {
	dir, err := os.Open(path)
	if err != nil {
		panic(err)
	}
	p := &place{Dir: publish.In(dir), file: dir}
	p.Lifetime = time.Hour
	return p
}

func newPlace(t *testing.T) *place {
	p := at(t.TempDir())
	t.Cleanup(func() { require.NoError(t, p.file.Close()) })
	return p
}

func (p *place) path() string { return filepath.Join(p.file.Name(), name) }

func (p *place) text() string {
	text, _ := os.ReadFile(p.path())
	return string(text)
}

func (p *place) names() (names []string) {
	entries, _ := os.ReadDir(p.file.Name())
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func (p *place) publish(ctx context.Context) (publish.Outcome, error) {
	return p.Publish(ctx, publish.File{
		Name: name, Announce: func() { p.announced.Add(1) },
		Write: func(f *os.File) error {
			p.writes.Add(1)
			_, err := f.WriteString(content)
			return err
		},
		OnExisting: func() publish.Action {
			return map[bool]publish.Action{true: publish.Adopt, false: publish.Replace}[p.text() == content]
		},
	})
}

// stall holds a first writer after a stage, until resume lets it end.
func (p *place) stall(t *testing.T, after publish.Stage) (resume func() error) {
	var first atomic.Bool
	reached, released, ended := make(chan struct{}), make(chan struct{}), make(chan error)
	p.OnStage = func(stage publish.Stage) {
		if stage == after && first.CompareAndSwap(false, true) {
			close(reached)
			<-released
		}
	}
	go func() {
		_, err := p.publish(t.Context())
		ended <- err
	}()
	<-reached
	return func() error {
		close(released)
		return <-ended
	}
}

func inodeOf(t *testing.T, path string) uint64 {
	var stat syscall.Stat_t
	require.NoError(t, syscall.Stat(path, &stat))
	return stat.Ino
}

func TestAValidFileOfTheNameIsAdopted(t *testing.T) {
	p := newPlace(t)
	require.NoError(t, os.WriteFile(p.path(), []byte(content), 0o600))
	before := inodeOf(t, p.path())
	outcome, err := p.publish(t.Context())
	require.NoError(t, err)
	require.Equal(t, publish.Outcome{Name: name, Adopted: true}, outcome)
	require.Equal(t, before, inodeOf(t, p.path()))
	require.EqualValues(t, 1, p.announced.Load())
	require.Equal(t, []string{name}, p.names())
}

func TestJunkOfTheNameIsReplaced(t *testing.T) {
	p := newPlace(t)
	require.NoError(t, os.WriteFile(p.path(), []byte("junk"), 0o600))
	outcome, err := p.publish(t.Context())
	require.NoError(t, err)
	require.Equal(t, publish.Outcome{Name: name, Replaced: true}, outcome)
	require.Equal(t, content, p.text())
	require.Equal(t, []string{name}, p.names())
}

func TestAnExpiredReservationHasItsLinkedFileAdopted(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Linked)
	p.Reap(time.Now())
	require.Zero(t, p.announced.Load(), "it has not expired yet")
	p.Reap(time.Now().Add(2 * time.Hour))
	require.EqualValues(t, 1, p.announced.Load())
	require.Equal(t, content, p.text())
	require.NoError(t, resume())
}

func TestAnExpiredReservationHasItsDamagedFileRemoved(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Linked)
	require.NoError(t, os.Truncate(p.path(), 3))
	p.Reap(time.Now().Add(2 * time.Hour))
	require.NoFileExists(t, p.path())
	require.Zero(t, p.announced.Load())
	require.ErrorIs(t, resume(), publish.ErrSuperseded)
	require.Zero(t, p.announced.Load())
}

func TestAWriterWhoseReservationExpiredBeforeItsCheckAbandons(t *testing.T) {
	for _, stage := range []publish.Stage{publish.Reserved, publish.Written} {
		p := newPlace(t)
		resume := p.stall(t, stage)
		p.Reap(time.Now().Add(2 * time.Hour))
		require.ErrorIs(t, resume(), publish.ErrSuperseded)
		require.Empty(t, p.names())
	}
}

func TestAFileLinkedAfterItsReservationExpiredIsAdopted(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Checked)
	p.Reap(time.Now().Add(2 * time.Hour))
	require.NoError(t, resume())
	require.Equal(t, content, p.text())
	require.EqualValues(t, 1, p.announced.Load())
}

func TestOfRacingWritersOneWins(t *testing.T) {
	for round := range 20 {
		shared := newPlace(t)
		var (
			winners atomic.Int32
			writers sync.WaitGroup
		)
		for i := range 8 {
			p := shared
			if i < round%8 { // as another process would, with reservations of its own
				p = at(shared.file.Name())
				defer p.file.Close()
			}
			writers.Go(func() {
				if outcome, err := p.publish(t.Context()); err != nil {
					t.Error(err)
				} else if !outcome.Adopted {
					winners.Add(1)
				}
			})
		}
		writers.Wait()
		require.EqualValues(t, 1, winners.Load())
		require.Equal(t, content, shared.text())
		require.Equal(t, []string{name}, shared.names())
	}
}

// watched tells when its user has begun to wait.
type watched struct {
	context.Context
	waiting chan struct{}
}

func (w watched) Done() <-chan struct{} {
	w.waiting <- struct{}{}
	return w.Context.Done()
}

func TestASecondWriterWaitsForTheFirstAndWritesNothing(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Written)
	ctx, second := watched{t.Context(), make(chan struct{})}, make(chan publish.Outcome)
	go func() {
		outcome, _ := p.publish(ctx)
		second <- outcome
	}()
	<-ctx.waiting
	require.NoFileExists(t, p.path())
	require.NoError(t, resume())
	require.Equal(t, publish.Outcome{Name: name, Adopted: true}, <-second)
	require.EqualValues(t, 1, p.writes.Load())
}

func TestAWaiterTakesOverFromAWriterThatHangs(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Written)
	p.Lifetime = 20 * time.Millisecond
	outcome, err := p.publish(t.Context())
	require.NoError(t, err)
	require.False(t, outcome.Adopted)
	require.ErrorIs(t, resume(), publish.ErrSuperseded)
	require.Equal(t, []string{name}, p.names())
}

func TestAWriterKilledAfterAnyStageLeavesAllOrNothing(t *testing.T) {
	for stage := publish.Reserved; stage <= publish.Published; stage++ {
		t.Run(fmt.Sprint(stage), func(t *testing.T) {
			p := newPlace(t)
			err := exec.CommandContext(t.Context(), os.Args[0], writerRole, fmt.Sprint(stage), p.file.Name()).Run()
			require.EqualError(t, err, "signal: killed")
			others, err := p.RemoveStaleTemps()
			require.NoError(t, err)
			require.Equal(t, others, p.names(), "the temporary file is removed")
			if stage < publish.Linked {
				require.Empty(t, others)
			} else {
				require.Equal(t, content, p.text())
			}
			outcome, err := p.publish(t.Context())
			require.NoError(t, err)
			require.Equal(t, stage >= publish.Linked, outcome.Adopted)
			require.Equal(t, content, p.text())
		})
	}
}

func TestRemoveStaleTempsSparesALiveWriter(t *testing.T) {
	p := newPlace(t)
	resume := p.stall(t, publish.Written)
	_, err := p.RemoveStaleTemps()
	require.NoError(t, err)
	require.Len(t, p.names(), 1)
	require.NoError(t, resume())
	require.Equal(t, content, p.text())
}

func TestAFailedWriteOrARefusalLeavesWhatWasThere(t *testing.T) {
	p := newPlace(t)
	require.NoError(t, publish.WriteFile(p.path(), []byte("first")))
	require.NoError(t, publish.WriteFile(p.path(), []byte("second")))
	_, err := p.Publish(t.Context(), publish.File{Name: name, Write: func(*os.File) error { return nil }})
	require.ErrorIs(t, err, fs.ErrExist)
	_, err = p.Publish(t.Context(), publish.File{Name: name, Write: func(*os.File) error { return syscall.ENOSPC }})
	require.EqualError(t, err, "write "+p.path()+": no space left on device")
	require.Equal(t, "second", p.text())
	require.Equal(t, []string{name}, p.names())
}
