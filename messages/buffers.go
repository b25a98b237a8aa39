package messages

import "sync"

// bufferSize is the most that the kernel asks for in one read.
const bufferSize = 128 << 10

// Buffers lends the bytes for large reads, which would keep the collector busy. The zero value is ready.
type Buffers struct{ pool sync.Pool }

// Get returns bytes that hold anything.
func (b *Buffers) Get(size int) Data {
	if size > bufferSize || size < bufferSize/4 {
		return make(Data, size)
	} else if used, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return used[:size]
	}
	return make(Data, size, bufferSize)
}

// Put takes the answer to a Read of a file or a promise, once that is sent. Nobody else may have it.
func (b *Buffers) Put(data Data) {
	if cap(data) == bufferSize {
		b.pool.Put((*[bufferSize]byte)(data[:bufferSize]))
	}
}
