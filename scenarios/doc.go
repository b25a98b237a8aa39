// Package scenarios breaks real mounts on purpose, and checks what clients saw.
package scenarios
