package fusegw

import (
	"context"

	"github.com/fabricfs/fabricfs/fabric"
)

// addDemo adds the sample pieces in one commit, so all of them or none.
func addDemo(ctx context.Context, backend fabric.Backend) error {
	commit := fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace}
	for _, sample := range []struct{ name, input, result string }{
		{
			"todo",
			`{"title":"Groceries","items":[{"text":"milk","done":false},{"text":"bread","done":true}]}`,
			`{"$NAME":"To-do list","summary":"A list to read and edit with ordinary tools"}`,
		},
		{
			"settings",
			`{"theme":"dark","retries":3,"verbose":false,"zip":"10001","limits":{"cpu":1.50,"memory":"512Mi"}}`,
			`{"summary":"Values of every JSON type"}`,
		},
	} {
		input, err := fabric.Parse([]byte(sample.input))
		if err != nil {
			return err
		}
		result, err := fabric.Parse([]byte(sample.result))
		if err != nil {
			return err
		}
		commit.Create = append(commit.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: sample.name, Input: input, Result: result})
	}
	_, err := backend.Commit(ctx, commit)
	return err
}
