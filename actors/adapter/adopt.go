package adapter

import (
	"encoding/binary"
	"fmt"
	"os"
	"reflect"
	"unsafe"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// adopt makes a fuse.Conn of a device whose INIT has been answered. The library
// can only mount for itself, so this sets its private fields.
func adopt(device *os.File, session fusemount.Session) (*fuse.Conn, error) {
	conn := &fuse.Conn{}
	if err := setPrivate(conn, "dev", device); err != nil {
		return nil, err
	}
	if session.LongSetxattr {
		if err := setPrivate(conn, "flags", fuse.InitSetxattrExt); err != nil {
			return nil, err
		}
	}
	return conn, setPrivate(conn, "proto", fuse.Protocol{Major: 7, Minor: session.Minor})
}

// The places of the library's private Header.msg, and of its buf.
const (
	messageField = 6
	bufferField  = 1
)

// bytesOf returns a request as the kernel sent it, which is valid until it is answered.
func bytesOf(request fuse.Request) []byte {
	return reflect.ValueOf(request.Hdr()).Elem().Field(messageField).Elem().Field(bufferField).Bytes()
}

// opcodeOf reads from the struct fuse_in_header, and bodyOf returns what follows that.
func opcodeOf(request fuse.Request) uint32 { return binary.NativeEndian.Uint32(bytesOf(request)[4:]) }

func bodyOf(request fuse.Request) []byte { return bytesOf(request)[40:] }

func setPrivate[T any](conn *fuse.Conn, name string, value T) error {
	field := reflect.ValueOf(conn).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return fmt.Errorf("this version of bazil.org/fuse has no Conn.%s of type %T", name, value)
	}
	*(*T)(unsafe.Pointer(field.UnsafeAddr())) = value
	return nil
}
