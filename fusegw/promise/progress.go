package promise

import (
	"os"
	"path/filepath"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// announceEvery is how often a job tells the mount how far it is.
const announceEvery = 200 * time.Millisecond

// Progress says how far Materialize is.
type Progress struct {
	// Target is the copy's path.
	Target      string
	Done, Total Amount
}

// Amount counts a symlink as a file.
type Amount struct{ Files, Dirs, Bytes int64 }

// Entries returns the files and directories together.
func (a Amount) Entries() int64 { return a.Files + a.Dirs }

func (a *Amount) count(it *item) {
	if it.IsDir() {
		a.Dirs++
	} else {
		a.Files++
	}
}

func (j *job) advance(bytes int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.progress.Done.Bytes += int64(bytes)
	j.report.Bytes = j.progress.Done.Bytes
	if j.Progress != nil {
		j.Progress(j.report.Bytes, j.progress.Total.Bytes)
	}
	j.tellWatcher()
}

// finished counts an item that is there under a name.
func (j *job) finished(it *item, into folder, name string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if into.path == "." {
		j.progress.Target = filepath.Join(into.Name(), name)
	}
	j.progress.Done.count(it)
	j.tellWatcher()
}

func (j *job) tellWatcher() {
	if j.Watch == nil {
		return
	}
	if err := j.Watch(j.progress); err != nil {
		j.cancel(err)
		j.Watch = nil
	}
}

// announce has the mount's status show the job until the provider is closed, also after a restart.
func (j *job) announce(p *Provider) {
	if p.host.Jobs == nil {
		return
	}
	started := time.Now().UnixNano()
	send := func() {
		j.mu.Lock()
		now := j.progress
		j.mu.Unlock()
		p.mu.Lock()
		conn := p.conn
		p.mu.Unlock()
		conn.send(&promisewire.Progress{
			Source: promisewire.Clip(j.from.inMount()), Target: promisewire.Clip(now.Target), PID: int64(os.Getpid()), Started: started,
			Entries: now.Done.Entries(), TotalEntries: now.Total.Entries(), Bytes: now.Done.Bytes, TotalBytes: now.Total.Bytes,
		})
	}
	send()
	p.running.Go(func() {
		for sleep(p.lifetime, announceEvery) {
			send()
		}
	})
}
