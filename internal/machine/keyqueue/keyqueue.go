// Package keyqueue schedules work that has a key. The items of one key run one at
// a time, in order, and the keys take turns within limits.
package keyqueue

import "container/list"

// Limits bound the items that are active.
type Limits[Key comparable] struct {
	Active int
	// Group, if set, gives a key's group, which may have PerGroup of them.
	Group    func(Key) string
	PerGroup int
	// Paused, if set, keeps a key's items waiting while it reports true.
	Paused func(Key) bool
	// Reserved is how many places, in all and in each group, the items that may stall leave to the others.
	Reserved int
}

// Staller is an item that may wait long for something which the others do not need.
type Staller interface{ MayStall() bool }

func mayStall[Item any](item Item) bool {
	staller, can := any(item).(Staller)
	return can && staller.MayStall()
}

// counts is of active items.
type counts struct {
	all int
	in  map[string]int
}

func (c *counts) add(group string, change int) {
	c.all, c.in[group] = c.all+change, c.in[group]+change
	if c.in[group] == 0 {
		delete(c.in, group)
	}
}

// Queues is the items that wait or are active.
type Queues[Key, Item comparable] struct {
	limits Limits[Key]
	byKey  map[Key]*queue[Key]
	items  map[Item]place[Key]
	// ready holds the queues that wait only for the limits.
	ready            list.List
	active, stalling counts
}

type queue[Key comparable] struct {
	key     Key
	group   string
	waiting list.List
	// blockers counts the active items and the calls of Block.
	blockers int
	inReady  *list.Element
}

// place has no element while its item is active.
type place[Key comparable] struct {
	queue    *queue[Key]
	element  *list.Element
	mayStall bool
}

// New returns empty queues.
func New[Key, Item comparable](limits Limits[Key]) *Queues[Key, Item] {
	return &Queues[Key, Item]{
		limits: limits, byKey: map[Key]*queue[Key]{}, items: map[Item]place[Key]{},
		active: counts{in: map[string]int{}}, stalling: counts{in: map[string]int{}},
	}
}

func (qs *Queues[Key, Item]) queueOf(key Key) *queue[Key] {
	q := qs.byKey[key]
	if q == nil {
		q = &queue[Key]{key: key}
		if qs.limits.Group != nil {
			q.group = qs.limits.Group(key)
		}
		qs.byKey[key] = q
	}
	return q
}

// update puts a queue where its state says it belongs.
func (qs *Queues[Key, Item]) update(q *queue[Key]) {
	switch canRun := q.blockers == 0 && q.waiting.Len() > 0; {
	case canRun && q.inReady == nil:
		q.inReady = qs.ready.PushBack(q)
	case !canRun && q.inReady != nil:
		qs.ready.Remove(q.inReady)
		q.inReady = nil
	}
	if q.blockers == 0 && q.waiting.Len() == 0 {
		delete(qs.byKey, q.key)
	}
}

// Push adds an item behind those of its key, and returns how many of those wait.
func (qs *Queues[Key, Item]) Push(key Key, item Item) int {
	q := qs.queueOf(key)
	qs.items[item] = place[Key]{queue: q, element: q.waiting.PushBack(item)}
	qs.update(q)
	return q.waiting.Len()
}

// Requeue makes an active item the first to wait.
func (qs *Queues[Key, Item]) Requeue(key Key, item Item) {
	qs.Remove(item)
	q := qs.queueOf(key)
	qs.items[item] = place[Key]{queue: q, element: q.waiting.PushFront(item)}
	qs.update(q)
}

// Next activates the first item of the key that has waited longest, if the limits allow one.
func (qs *Queues[Key, Item]) Next() (item Item, found bool) {
	for e := qs.ready.Front(); e != nil && qs.active.all < qs.limits.Active; e = e.Next() {
		q, _ := e.Value.(*queue[Key])
		if qs.limits.Paused != nil && qs.limits.Paused(q.key) {
			continue
		}
		first, _ := q.waiting.Front().Value.(Item)
		if qs.hasRoom(qs.active, q.group, 0) && (!mayStall(first) || qs.hasRoom(qs.stalling, q.group, qs.limits.Reserved)) {
			q.waiting.Remove(q.waiting.Front())
			qs.Activate(q.key, first)
			return first, true
		}
	}
	return item, false
}

func (qs *Queues[Key, Item]) hasRoom(c counts, group string, reserved int) bool {
	return c.all < qs.limits.Active-reserved && (qs.limits.Group == nil || c.in[group] < qs.limits.PerGroup-reserved)
}

// Activate adds an item that is running already, whatever the limits.
func (qs *Queues[Key, Item]) Activate(key Key, item Item) {
	q := qs.queueOf(key)
	qs.items[item] = place[Key]{queue: q, mayStall: mayStall(item)}
	if qs.active.add(q.group, 1); mayStall(item) {
		qs.stalling.add(q.group, 1)
	}
	qs.Block(key)
}

// Remove takes out an item that waits or is active, if it is there.
func (qs *Queues[Key, Item]) Remove(item Item) {
	p, found := qs.items[item]
	if !found {
		return
	}
	delete(qs.items, item)
	if p.element != nil {
		p.queue.waiting.Remove(p.element)
		qs.update(p.queue)
		return
	}
	if qs.active.add(p.queue.group, -1); p.mayStall {
		qs.stalling.add(p.queue.group, -1)
	}
	qs.Unblock(p.queue.key)
}

// Block keeps a key's items waiting until as many calls of Unblock.
func (qs *Queues[Key, Item]) Block(key Key) {
	q := qs.queueOf(key)
	q.blockers++
	qs.update(q)
}

// Unblock undoes one Block.
func (qs *Queues[Key, Item]) Unblock(key Key) {
	q := qs.byKey[key]
	q.blockers--
	qs.update(q)
}

// Active returns the number of items that are.
func (qs *Queues[Key, Item]) Active() int { return qs.active.all }
