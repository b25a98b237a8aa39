package adapter

import (
	"fmt"
	"os"
	"reflect"
	"unsafe"

	"bazil.org/fuse"
)

// adopt makes a fuse.Conn of a device whose INIT has been answered. The library
// can only mount for itself, so this sets its private fields.
func adopt(device *os.File, minor uint32) (*fuse.Conn, error) {
	conn := &fuse.Conn{}
	if err := setPrivate(conn, "dev", device); err != nil {
		return nil, err
	}
	return conn, setPrivate(conn, "proto", fuse.Protocol{Major: 7, Minor: minor})
}

// bodyOf returns the arguments of a request that the library does not decode.
// They are valid until it is answered.
func bodyOf(request *fuse.UnrecognizedRequest) []byte {
	const headerSize = 40
	return reflect.ValueOf(request.Header).FieldByName("msg").Elem().FieldByName("buf").Bytes()[headerSize:]
}

func setPrivate[T any](conn *fuse.Conn, name string, value T) error {
	field := reflect.ValueOf(conn).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return fmt.Errorf("this version of bazil.org/fuse has no Conn.%s of type %T", name, value)
	}
	*(*T)(unsafe.Pointer(field.UnsafeAddr())) = value
	return nil
}
