// Package fusegw embeds a fabricfs gateway: Mount serves a store as a file tree
// from the calling process, and Open reads and writes one without a mount.
// Gateways share nothing, so a process may run several.
//
// A mount made with Mount outlives the crash of any actor, but not of the
// process. For that, run Supervise in one process and Serve in its child.
//
// # Using your own mount
//
// A Go process can hang itself on a mount that it serves. Starting a program
// suspends a thread, where the runtime cannot pause it, until the new process
// has called exec; if that process needs the mount first, and the garbage
// collector starts meanwhile, nothing is left to answer. So do not start a
// program that lies in the mount, or with its working directory there: let a
// shell change to it. Do not map the mount's files into this process's memory
// either.
//
// A process that dies while it uses its own mount would wait for itself for good.
// So Mount starts /bin/sh, which aborts the connection if the process ends first.
package fusegw
