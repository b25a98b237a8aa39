package fusegw_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// Mount a store, and use it with package os.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	gateway, err := fusegw.Mount(context.Background(), filepath.Join(dir, "fabric"), fusegw.Options{
		Store: filepath.Join(dir, "fabric.db"),
	})
	check(err)
	defer gateway.Close()

	piece := filepath.Join(gateway.Dir(), "home/pieces/greeting")
	check(os.Mkdir(piece, 0o755))
	// WriteFile returns once the value is committed.
	check(os.WriteFile(filepath.Join(piece, "input/count"), []byte("3\n"), 0o644))

	cell, err := os.ReadFile(filepath.Join(piece, "input.json"))
	check(err)
	fmt.Println(string(cell))
	fmt.Println(gateway.Status().LastMutation.Outcome)
	// Output:
	// {
	//   "count": 3
	// }
	// succeeded
}

// Use a store by the mount's paths, without a mount.
func ExampleOpen() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	ctx := context.Background()
	client, err := fusegw.Open(ctx, fusegw.Options{Store: filepath.Join(dir, "fabric.db")})
	check(err)
	defer client.Close()

	_, err = client.NewPiece(ctx, "home", "config", fusegw.PieceContent{})
	check(err)
	check(client.Set(ctx, "home/pieces/config/input.json", strings.NewReader(`{"theme": "dark"}`)))
	check(client.Get(ctx, "home/pieces/config/input/theme", os.Stdout))
	// Output: dark
}

// Give a piece a handler that is written in Go.
func ExamplePattern() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	add := func(_ context.Context, input, event *fabric.Value) (*fabric.Value, error) {
		// The text of a number is its spelling in JSON.
		n, _ := strconv.Atoi(input.Get("n").Text())
		by, _ := strconv.Atoi(event.Text())
		sum, err := fabric.Parse([]byte(strconv.Itoa(n + by)))
		if err == nil {
			input, _, err = input.Apply([]fabric.Patch{{Op: fabric.Set, Path: fabric.Path{"n"}, Value: sum}}, time.Now())
		}
		return input, err
	}
	ctx := context.Background()
	client, err := fusegw.Open(ctx, fusegw.Options{
		Store: filepath.Join(dir, "fabric.db"),
		Patterns: map[string]fusegw.Pattern{"counter": {
			Expose:   []string{"n"},
			Handlers: map[string]fusegw.Callable{"add": {Schema: `{"type":"integer"}`, Run: add}},
		}},
	})
	check(err)
	defer client.Close()

	input, err := fabric.Parse([]byte(`{"n": 1}`))
	check(err)
	_, err = client.NewPiece(ctx, "home", "count", fusegw.PieceContent{Input: input, Source: []byte(fusegw.GoSource("counter"))})
	check(err)
	check(client.Set(ctx, "home/pieces/count/result/add.handler", strings.NewReader("2")))
	check(client.Get(ctx, "home/pieces/count/result/n", os.Stdout))
	// Output: 3
}
