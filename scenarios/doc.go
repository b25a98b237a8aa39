// Package scenarios breaks real mounts on purpose, and checks what their clients
// saw against the three promises: success means committed, every request gets
// one reply by its deadline, and the mount outlives its actors and its server.
//
// Each scenario runs clients that write, read, append, and make and remove
// directories, while it injects faults. The seed fixes the clients' choices and
// the order of the faults, but not the scheduling of threads.
//
// The package's tests are the end-to-end tests and benchmarks of fabricfs.
package scenarios
