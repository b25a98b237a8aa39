package adapter

import (
	"os"
	"reflect"
	"testing"

	"bazil.org/fuse"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// If this fails after an upgrade of the library, adopt may have more to set.
func TestTheLibrarysConnIsAsAdoptExpects(t *testing.T) {
	var fields []string
	for field := range reflect.TypeFor[fuse.Conn]().Fields() {
		fields = append(fields, field.Name+" "+field.Type.String())
	}
	require.Equal(t, []string{"dev *os.File", "wio sync.RWMutex", "rio sync.RWMutex", "proto fuse.Protocol", "flags fuse.InitFlags"}, fields)

	message := reflect.TypeFor[fuse.Header]().Field(messageField)
	require.Equal(t, "msg.buf", message.Name+"."+message.Type.Elem().Field(bufferField).Name)

	device, err := os.Open(os.DevNull)
	require.NoError(t, err)
	conn, err := adopt(device, fusemount.Session{Minor: 33, LongSetxattr: true})
	require.NoError(t, err)
	require.Equal(t, fuse.Protocol{Major: 7, Minor: 33}, conn.Protocol())
	require.NoError(t, conn.Close())
	require.ErrorIs(t, device.Close(), os.ErrClosed)
}
