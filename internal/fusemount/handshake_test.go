package fusemount

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheFirstPartOfASplitWriteIsKnownAtAnyPageSize(t *testing.T) {
	for _, page := range []int{4 << 10, 16 << 10, 64 << 10} {
		shortestPart := min(MaxWrite, 32*page-(page-1))
		require.Equal(t, shortestPart-1, UnsplitWrite(page), page)
	}
}
