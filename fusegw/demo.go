package fusegw

import (
	"context"
	_ "embed" // for the sources

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
)

var (
	//go:embed demo/todo.js
	todoSource string
	//go:embed demo/note.js
	noteSource string
)

// addDemo adds the sample pieces in one commit, so all of them or none.
func addDemo(ctx context.Context, backend fabric.Backend) error {
	pieces := layout.Ready{Space: fabric.HomeSpace}
	for _, sample := range []struct{ name, input, source string }{
		{"todo", `{"title":"Groceries","items":[{"text":"milk","done":false},{"text":"bread","done":true}]}`, todoSource},
		{"note", `{"title":"Welcome","tags":["demo"],"body":"Edit this note, and its input follows.\n"}`, noteSource},
		{"settings", `{"theme":"dark","retries":3,"verbose":false,"zip":"10001","limits":{"cpu":1.50,"memory":"512Mi"}}`, ""},
	} {
		if _, err := backend.Piece(ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: sample.name}); err == nil {
			return nil
		}
		input, err := fabric.Parse([]byte(sample.input))
		if err != nil {
			return err
		}
		piece := fabric.NewPiece{ID: fabric.NewPieceID(), Name: sample.name, Input: input}
		if sample.source != "" {
			piece.Source = layout.Uninstalled(sample.source)
		}
		pieces.Create = append(pieces.Create, piece)
	}
	commit, err := new(pattern.Evaluator).Plan(ctx, layout.Evaluation{Planner: pieces})
	commit.ID = fabric.NewOpID()
	if err == nil {
		_, err = backend.Commit(ctx, commit)
	}
	return err
}
