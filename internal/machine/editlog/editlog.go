// Package editlog is the uncommitted edits of one ordinary file, which all its
// handles share, and the requests that wait for their commit.
//
// A log is idle, or is committing a prefix of its edits. It is never empty: its
// owner drops it with its last edit.
package editlog

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// editWeight is what an edit costs beyond its bytes.
	editWeight = 256
	// BatchSize is the weight from which a file is committed while it is still
	// being written. The writer may be one more batch ahead.
	BatchSize = 8 << 20
	// LargeBatchSize is for a store that uploads the parts of a batch side by side. It counts
	// whole chunks, since a write to a part of one has all of it fetched and uploaded.
	LargeBatchSize = 16 << 20
	// Edits are committed unasked once their file is idle, for transports that
	// hold back a close, or once they are old.
	idleAfter = time.Second
	oldAfter  = 5 * time.Second
)

// Edit is a change to a file's bytes.
type Edit struct {
	fabric.FileEdit
	// Number rises through all edits of the mount.
	Number uint64
}

// Weight returns what the edit counts for in memory.
func (e Edit) Weight() int { return editWeight + len(e.Data) }

// Then is what becomes of a request after its wait.
type Then uint8

const (
	// Retry serves it again, whatever came of the commit.
	Retry Then = iota
	// RetryIfCommitted serves it again, and Answer answers it, unless the commit has failed.
	RetryIfCommitted
	// Answer is for a request that has nothing more to do.
	Answer
)

// Waiter is a request that waits until no edit up to a number is left.
type Waiter struct {
	Request messages.Request
	Through uint64
	Then    Then
}

// Log is a file's edits, in order.
type Log struct {
	// touched is nil unless batches are large. It has the chunks that the edits after committing change.
	touched map[int64]struct{}

	edits []Edit
	// size and demotes are what the edits make of the file.
	size    int64
	demotes bool
	// base is the file's Content before the edits, if that is known.
	base *uint64
	// committing is the number of the last edit in the commit under way, or zero
	// while idle. Wanted is that of the last whose commit has been asked for.
	committing, wanted uint64
	// weight is that of all edits, and behind that of those after committing.
	weight, behind int
	waiters        []Waiter
}

// New returns a log for a file, whose inode may be unknown. An edit has to be added next.
func New(inode *fabric.Inode) *Log {
	if inode == nil {
		return &Log{}
	}
	return &Log{size: inode.Size, base: new(inode.Content)}
}

// UseLargeBatches comes before the first edit.
func (l *Log) UseLargeBatches() { l.touched = map[int64]struct{}{} }

// Add appends an edit.
func (l *Log) Add(e Edit) {
	start := e.Offset
	if e.Kind == fabric.AppendBytes {
		start = l.size
	}
	for index := start / filetree.ChunkSize; l.touched != nil && index*filetree.ChunkSize < start+int64(len(e.Data)); index++ {
		l.touched[index] = struct{}{}
	}
	l.edits, l.size, l.demotes = append(l.edits, e), e.SizeAfter(l.size), l.demotes || e.Demote
	l.weight, l.behind = l.weight+e.Weight(), l.behind+e.Weight()
}

// First returns the number of the oldest edit.
func (l *Log) First() uint64 { return l.edits[0].Number }

// Len returns the number of edits.
func (l *Log) Len() int { return len(l.edits) }

func (l *Log) last() Edit { return l.edits[len(l.edits)-1] }

// Weight returns that of all edits.
func (l *Log) Weight() int { return l.weight }

// Committing returns the number of the last edit in the commit under way, or zero.
func (l *Log) Committing() uint64 { return l.committing }

// IsFull reports whether a further edit has to wait for a commit.
func (l *Log) IsFull() bool {
	if l.touched == nil {
		return l.behind >= BatchSize
	}
	return l.behind >= LargeBatchSize || len(l.touched)*filetree.ChunkSize > LargeBatchSize
}

// NeedsBucket reports whether the edits of a log with large batches may be uploaded, or change chunks
// that have to be fetched first. The file's inode may be unknown.
func (l *Log) NeedsBucket(stored *fabric.Inode) bool {
	if l.touched == nil {
		return false
	}
	emptied := l.edits[0].Kind == fabric.Resize && l.edits[0].Offset == 0
	reads := l.HasCopy() || !emptied && (stored == nil || stored.Size > fabric.MaxUnpacked)
	return reads || max(l.weight, len(l.touched)*filetree.ChunkSize) >= fabric.MinUpload
}

// OnlyTruncates reports a file that waits for its new content.
func (l *Log) OnlyTruncates() bool { return len(l.edits) == 1 && l.edits[0].Kind == fabric.Resize }

// IsOverdue reports whether the edits have waited long enough for a close.
func (l *Log) IsOverdue(now time.Time) bool {
	return now.Sub(l.last().Time) >= idleAfter || now.Sub(l.edits[0].Time) >= oldAfter
}

// RequestCommit asks for all edits so far to be committed.
func (l *Log) RequestCommit() { l.wanted = l.last().Number }

// CommitIsDue reports whether BeginCommit is to be called now.
func (l *Log) CommitIsDue() bool { return l.committing == 0 && (l.wanted >= l.First() || l.IsFull()) }

// Wait adds a waiter, and asks for the commit.
func (l *Log) Wait(w Waiter) {
	l.waiters = append(l.waiters, w)
	l.RequestCommit()
}

// BeginCommit returns the operation for all edits so far. The log must be idle.
func (l *Log) BeginCommit(ino fabric.Ino) fabric.EditFile {
	l.committing, l.behind = l.last().Number, 0
	clear(l.touched)
	op := fabric.EditFile{Ino: ino, Edits: l.plainEdits()}
	if l.OnlyTruncates() {
		op.IfContent = l.base // a truncation does not undo what another mount has written since
	}
	return op
}

// ResumeCommit notes one that was under way before a restart.
func (l *Log) ResumeCommit(through uint64) { l.committing = through }

// CancelCommit is for one that is known not to have landed, and is to be made again.
func (l *Log) CancelCommit() {
	l.committing, l.behind = 0, l.weight
	l.RequestCommit()
}

// FinishCommit ends the commit under way. If that has failed, all edits go, since
// those behind it would leave a gap. It returns the edits that are gone, the
// waiters that go on, and whether the log is empty.
func (l *Log) FinishCommit(failed bool) (gone []Edit, resumed []Waiter, empty bool) {
	count := len(l.edits)
	if i := slices.IndexFunc(l.edits, func(e Edit) bool { return e.Number > l.committing }); i >= 0 && !failed {
		count = i
	}
	gone, l.edits, empty = l.edits[:count], slices.Clone(l.edits[count:]), count == len(l.edits)
	for _, e := range gone {
		l.weight -= e.Weight()
	}
	l.committing, l.behind = 0, l.weight
	l.waiters = slices.DeleteFunc(l.waiters, func(w Waiter) bool {
		done := empty || w.Through < l.First()
		if done {
			resumed = append(resumed, w)
		}
		return done
	})
	return gone, resumed, empty
}

// SetBase notes the Content that a commit of this log has left.
func (l *Log) SetBase(content uint64) { l.base = &content }

// SetStoredSize works the size out anew, for a file that has changed under the edits.
func (l *Log) SetStoredSize(size int64) { l.size = SizeAfter(size, l.plainEdits()) }

// Describe changes a file's attributes to what the edits will leave.
func (l *Log) Describe(attr *messages.Attr) {
	attr.Size, attr.ModTime, attr.Posix.Changed = int(l.size), l.last().Time, l.last().Time
	attr.Posix.Stored = min(l.size, attr.Posix.Stored+int64(l.weight)) // tar takes a file with no blocks for one hole
	if l.demotes {
		attr.Posix.Mode = fabric.Demoted(attr.Posix.Mode)
	}
}

func (l *Log) plainEdits() []fabric.FileEdit {
	plain := make([]fabric.FileEdit, len(l.edits))
	for i, e := range l.edits {
		plain[i] = e.FileEdit
	}
	return plain
}
