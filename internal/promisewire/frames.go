// Package promisewire is the private protocol between a gateway and its
// providers, and the rules for the trees that they declare.
//
// A frame is its length in four bytes, a byte for its kind, and its fields:
// numbers as varints, and strings and lists after their lengths.
package promisewire

// Version is the protocol's. Both sides must have the same.
const Version = 1

// NamePrefix and its number name a promise's directory.
const NamePrefix = "promise-"

// Limits of the protocol.
const (
	// MaxRead is the most that one Fetch asks for.
	MaxRead = 1 << 20
	// MaxFrame has room for the answer to it.
	MaxFrame = MaxRead + 1<<10
	// MaxText bounds the strings that only describe something.
	MaxText = 512
)

// Frame is one message.
type Frame interface{ fields(c *codec) }

// A provider's frames.
type (
	// Hello comes first, and gets a Welcome or a Result.
	Hello struct {
		Version uint64
		// Key is the provider's secret, by which it gets its promises back.
		Key string
	}
	// Declare adds entries to the tree that the next Commit is for.
	Declare struct{ Entries []Entry }
	// Commit gets a Result with the promise's number. Its ID names the tree from
	// then on, and sending it again makes no second promise.
	Commit struct {
		ID     uint64
		Source string
		// Lifetime is in nanoseconds. Zero is for ever.
		Lifetime int64
	}
	// Data answers a Fetch.
	Data struct {
		ID      uint64
		Bytes   []byte
		Failure string
	}
	// Destroy gets a Result.
	Destroy struct{ ID, Promise uint64 }
	// Keep tells of materialized copies, and gets a Result.
	Keep struct {
		ID, Promise uint64
		Copies      []Copy
	}
	// Progress makes the connection that of a job, and has no answer. It is only for a mount whose status has a list of jobs.
	Progress struct {
		// Source is from the mount's root.
		Source, Target string
		// Started is in nanoseconds since the epoch.
		PID, Started                             int64
		Entries, TotalEntries, Bytes, TotalBytes int64
	}
)

// Copy is a real file with the content of a promised one.
type Copy struct {
	// Path is in the promise, and At on the host.
	Path, At string
	// Inode and the times, in nanoseconds, show that it is still as it was written.
	Inode             uint64
	Changed, Modified int64
}

// A gateway's frames.
type (
	// Welcome lists the provider's trees that are still promised.
	Welcome struct{ Trees []uint64 }
	// Result answers the frame with its ID. Without a Refusal, that succeeded.
	Result struct {
		ID, Promise uint64
		Refusal     Refusal
		Detail      string
	}
	// Fetch asks for exactly Length bytes of a file.
	Fetch struct {
		ID, Tree       uint64
		Path           string
		Offset, Length int64
	}
	// Cancel says that nobody waits for a Fetch any more.
	Cancel struct{ ID uint64 }
	// Destroyed says that a tree is no longer promised.
	Destroyed struct{ Tree uint64 }
)

// Refusal is a reason why a gateway rejects a request.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals.
const (
	ErrNotReady Refusal = "the mount is not ready"
	ErrDenied   Refusal = "only the mount's own user may provide files"
	ErrVersion  Refusal = "the provider and the mount are of different versions"
	ErrInvalid  Refusal = "the tree is not valid"
	ErrLimit    Refusal = "the mount has no room for more promises"
	ErrUnknown  Refusal = "there is no such promise"
)

// blanks returns a frame of each kind, indexed by its number.
func blanks() []Frame {
	return []Frame{&Hello{}, &Result{}, &Welcome{}, &Declare{}, &Commit{}, &Data{}, &Destroy{}, &Keep{}, &Fetch{}, &Cancel{}, &Destroyed{}, &Progress{}}
}

func (f *Hello) fields(c *codec) {
	c.number(&f.Version)
	c.text(&f.Key, MaxText)
}

func (f *Declare) fields(c *codec) {
	list(c, &f.Entries, func(e *Entry) {
		c.text(&e.Path, MaxFrame)
		c.text(&e.Target, MaxFrame)
		c.number(&e.Mode)
		c.signed(&e.Size, &e.Seconds, &e.Nanoseconds)
	})
}

func (f *Commit) fields(c *codec) {
	c.number(&f.ID)
	c.text(&f.Source, MaxText)
	c.signed(&f.Lifetime)
}

func (f *Data) fields(c *codec) {
	c.number(&f.ID)
	c.text(&f.Failure, MaxText)
	c.bytes(&f.Bytes, MaxFrame)
}

func (f *Destroy) fields(c *codec) { c.number(&f.ID, &f.Promise) }

func (f *Keep) fields(c *codec) {
	c.number(&f.ID, &f.Promise)
	list(c, &f.Copies, func(k *Copy) {
		c.text(&k.Path, MaxFrame)
		c.text(&k.At, MaxFrame)
		c.number(&k.Inode)
		c.signed(&k.Changed, &k.Modified)
	})
}

func (f *Progress) fields(c *codec) {
	c.text(&f.Source, MaxText)
	c.text(&f.Target, MaxText)
	c.signed(&f.PID, &f.Started, &f.Entries, &f.TotalEntries, &f.Bytes, &f.TotalBytes)
}

func (f *Welcome) fields(c *codec) { list(c, &f.Trees, func(id *uint64) { c.number(id) }) }

func (f *Result) fields(c *codec) {
	c.number(&f.ID, &f.Promise)
	c.text((*string)(&f.Refusal), MaxText)
	c.text(&f.Detail, MaxText)
}

func (f *Fetch) fields(c *codec) {
	c.number(&f.ID, &f.Tree)
	c.text(&f.Path, MaxPath)
	c.signed(&f.Offset, &f.Length)
}

func (f *Cancel) fields(c *codec) { c.number(&f.ID) }

func (f *Destroyed) fields(c *codec) { c.number(&f.Tree) }
