package openfile

// state is what a descriptor that can write has of its own. This file is all of
// its transitions, and does nothing else. docs/open-files.md has the rules in words.
type state uint8

const (
	// clean has nothing: reads and writes start from the newest revision.
	clean state = iota
	// created has made the file, and sees it empty whatever holds its place.
	created
	// truncated has emptied the file. That is committed with the first bytes, or at the end.
	truncated
	// overtaken had emptied the file, and another descriptor has written it since.
	// It is clean, but its first write, if at offset zero, still starts from nothing.
	overtaken
	// dirty has bytes that are not committed.
	dirty
	// committed has bytes that are stored, perhaps in another spelling. Its offsets count its own.
	committed
	// observed is committed, and has seen the stored spelling since.
	observed
	// rejected has bytes whose commit failed. A further write gives them another try.
	rejected
	// failed was refused a write, and commits nothing around that gap.
	failed
	// lost had uncommitted bytes, and forgotten had committed ones, when a crash took them.
	lost
	forgotten
	// closed has been released.
	closed
	stateCount
)

func (s state) String() string {
	return [stateCount]string{
		"clean", "created", "truncated", "overtaken", "dirty", "committed", "observed", "rejected", "failed", "lost", "forgotten", "closed",
	}[s]
}

// event is what happens to a descriptor.
type event uint8

const (
	// onWrite and onTruncate are its own, and have been accepted.
	onWrite event = iota
	onTruncate
	// onCommit and onReject are the result of the commit of all that it holds.
	onCommit
	onReject
	// onRefuse is a write that was refused, or a commit whose outcome is unknown.
	onRefuse
	// onOthersWrite is a write to the file through another descriptor, mount or command.
	onOthersWrite
	// onRead shows it the stored file.
	onRead
	// onReuse is a proxy's look at the file before it lends the descriptor out again.
	onReuse
	onCrash
	onRelease
	eventCount
)

// next returns the state after an event.
func (s state) next(e event) state {
	switch {
	case s == closed || e == onRelease:
		return closed
	case e == onWrite:
		return dirty
	case e == onTruncate:
		return truncated
	case e == onRefuse:
		return failed
	case e == onCommit && (s == dirty || s == truncated):
		return committed
	case e == onCommit && s == lost:
		return forgotten
	case e == onReject && (s == dirty || s == truncated):
		return rejected
	case e == onOthersWrite && s.empty():
		return overtaken
	case (e == onRead || e == onReuse) && s == committed:
		return observed
	case e == onReuse && (s == failed || s == rejected):
		return overtaken
	case e == onCrash && s == dirty:
		return lost
	case e == onCrash && (s == committed || s == observed):
		return forgotten
	case e == onCrash && s == rejected:
		return failed
	}
	return s
}

// empty reports whether the descriptor has the file empty, and the store may not.
func (s state) empty() bool { return s == created || s == truncated }

// pending reports whether the descriptor has a change that is not committed.
func (s state) pending() bool { return s == dirty || s == truncated }

// private reports whether the descriptor reads its own bytes.
func (s state) private() bool { return s == dirty || s == rejected }

// extent is what a buffer stands for.
type extent uint8

const (
	// whole is all of the file.
	whole extent = iota
	// tail is appended to the value as of the commit.
	tail
	// soleTail is appended to a file that has been emptied.
	soleTail
)

// start is what a write is applied to.
type start uint8

const (
	// fromBuffer goes on with what the descriptor has.
	fromBuffer start = iota
	// fromNothing begins a new file.
	fromNothing
	// fromNewest changes the newest revision in place, with the descriptor's tail added.
	fromNewest
	// fromEnd begins a tail.
	fromEnd
	// unknownStart needs the newest revision to be decided.
	unknownStart
	// noStart refuses the write.
	noStart
)

// position is all that decides where a write starts.
type position struct {
	state  state
	extent extent
	// end is where the descriptor's last write ended, and length is that of its buffer.
	end, length int
	// emptied is set if another descriptor has emptied the file since this one's last change.
	emptied bool
	// proxied is set for a descriptor that a proxy lends to one program after another.
	proxied bool
	// measured is the size that stat last gave it, or zero. Others may have appended since.
	measured int

	offset int
	append bool
	// newest is nil unless the newest revision has been asked for.
	newest *revision
}

// revision is what a write needs to know of the newest one.
type revision struct {
	size int
	// own is set if the descriptor's last commit made it, and text if it is no JSON.
	own, text bool
}

func (p position) start() start {
	continues := !p.append && (p.offset == p.end || p.extent != tail && p.offset == p.length)
	switch {
	case p.state == closed:
		return noStart
	case p.offset == 0 && !p.append && (p.emptied || p.state.empty() || p.state == overtaken):
		return fromNothing
	case p.state == failed || p.state == lost:
		return noStart
	case p.state.private() && (p.extent != tail || continues || p.append && !p.emptied):
		return fromBuffer
	case p.state == committed && continues:
		return fromBuffer
	case p.append && !p.emptied && !p.state.empty():
		return fromEnd
	case p.newest == nil:
		return unknownStart
	}
	return p.startInNewest(continues)
}

// startInNewest comes after the newest revision has said whether a truncation still stands.
func (p position) startInNewest(continues bool) start {
	atEnd := p.newest.text && (p.offset == p.newest.size || p.proxied && p.offset > 0 && p.offset == p.measured)
	switch {
	case p.state.private() && p.append:
		return fromBuffer
	case p.state.private():
		return fromNewest
	case p.emptied || p.state.empty():
		return fromNothing
	case p.state == forgotten && (!p.proxied || !atEnd && p.offset == p.end):
		return noStart // its offsets count bytes that are gone
	case p.state == observed && continues && (p.newest.own || !atEnd):
		return fromBuffer
	case atEnd && (p.offset > 0 || p.proxied):
		return fromEnd // that is how a proxy appends
	case p.state == committed && p.newest.own && p.extent == whole:
		return fromBuffer
	}
	return fromNewest
}
