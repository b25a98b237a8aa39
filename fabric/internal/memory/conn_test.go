package memory

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnAnswerWithoutAnIDGoesToTheOldestRequest(t *testing.T) {
	givenUp, commit := sentRequest{"1", make(chan Frame, 1)}, sentRequest{"2", make(chan Frame, 1)}
	c := &conn{unanswered: []sentRequest{givenUp, commit}}
	c.deliver(Frame{RequestID: unparsedID})
	require.Len(t, givenUp.answer, 1)
	require.Empty(t, commit.answer, "the commit may still land")
	c.deliver(Frame{RequestID: "2"})
	require.Len(t, commit.answer, 1)
	require.Empty(t, c.unanswered)
}
