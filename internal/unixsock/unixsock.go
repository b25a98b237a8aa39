// Package unixsock opens Unix sockets at paths of any length, for one user.
package unixsock

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// withShortPath gets around the limit on the length of a socket's path.
func withShortPath(path string, use func(address string) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	err = use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
	if named, ok := errors.AsType[*net.OpError](err); ok {
		return named.Err // the short path would only confuse
	}
	return err
}

// Listen takes the path over from any earlier listener. Closing leaves the file.
func Listen(path string) (*net.UnixListener, error) { return listen("unix", path) }

// ListenPackets is Listen for connections that keep messages apart.
func ListenPackets(path string) (*net.UnixListener, error) { return listen("unixpacket", path) }

func listen(network, path string) (listener *net.UnixListener, err error) {
	_ = os.Remove(path) // left by a process that was killed
	err = withShortPath(path, func(address string) (err error) {
		listener, err = net.ListenUnix(network, &net.UnixAddr{Name: address, Net: network})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", path, err)
	}
	listener.SetUnlinkOnClose(false)
	return listener, nil
}

// Dial connects to the socket at path.
func Dial(ctx context.Context, path string) (net.Conn, error) { return dial(ctx, "unix", path) }

// DialPackets is Dial for a socket from ListenPackets.
func DialPackets(ctx context.Context, path string) (*net.UnixConn, error) {
	conn, err := dial(ctx, "unixpacket", path)
	packets, _ := conn.(*net.UnixConn) // it is one, or nil
	return packets, err
}

func dial(ctx context.Context, network, path string) (conn net.Conn, err error) {
	err = withShortPath(path, func(address string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", path, err)
	}
	return conn, nil
}

// PeerUser returns the user of the process at the other end, as the kernel knows it.
func PeerUser(conn *net.UnixConn) (uid uint32, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	if failed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }); failed != nil || err != nil {
		return 0, errors.Join(failed, err)
	}
	return peer.Uid, nil
}
