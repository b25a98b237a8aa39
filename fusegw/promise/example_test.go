package promise_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/fabricfs/fabricfs/fusegw/promise"
)

// Offer a terabyte to the mount at /fabric, and read one byte of it.
func Example() {
	ctx := context.Background()
	provider, err := promise.Connect(ctx, "/fabric")
	if err != nil {
		log.Panic(err)
	}
	defer provider.Close()

	zeros, err := provider.Commit(ctx, promise.Tree{
		Entries: []promise.Entry{{Path: "zeros", Mode: 0o444, Size: 1 << 40}},
		Source: promise.SourceFunc(func(_ context.Context, _ string, _ int64, length int) ([]byte, error) {
			return make([]byte, length), nil
		}),
	})
	if err != nil {
		log.Panic(err)
	}
	file, err := os.Open(filepath.Join(zeros.Path(), "zeros"))
	if err != nil {
		log.Panic(err)
	}
	defer file.Close()
	fmt.Println(file.ReadAt(make([]byte, 1), 1<<39))
}
