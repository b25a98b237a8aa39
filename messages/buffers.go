package messages

import "sync"

// bufferSize is the most that the kernel asks for in one read.
const bufferSize = 128 << 10

// Buffers pools the buffers for large reads, to save garbage collection. The zero value is ready.
type Buffers struct{ pool sync.Pool }

// Get returns a buffer that is not zeroed.
func (b *Buffers) Get(size int) Data {
	if size > bufferSize || size < bufferSize/4 {
		return make(Data, size)
	} else if used, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return used[:size]
	}
	return make(Data, size, bufferSize)
}

// Put recycles the buffer that answered a Read of a file or a promise, once
// the answer is sent. Nobody else may refer to it.
func (b *Buffers) Put(data Data) {
	if cap(data) == bufferSize {
		b.pool.Put((*[bufferSize]byte)(data[:bufferSize]))
	}
}
