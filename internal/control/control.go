// Package control is a mount's command socket: one line in, one line out. The
// directory that it lies in keeps other users out.
package control

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/internal/unixsock"
)

const (
	exchangeTimeout = 5 * time.Second
	maxLine         = 1024
)

// Listen serves commands until stop is called.
func Listen(path string, handle func(command string) error) (stop func(), err error) {
	listener, err := unixsock.Listen(path)
	if err != nil {
		return nil, err
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			answer(conn, handle)
		}
	})
	return func() {
		_ = listener.Close()
		serving.Wait()
		_ = os.Remove(path)
	}, nil
}

func answer(conn net.Conn, handle func(string) error) {
	defer conn.Close()
	command, err := readLine(conn)
	if err != nil {
		return
	}
	reply := "ok"
	if err := handle(command); err != nil {
		reply = err.Error()
	}
	_, _ = fmt.Fprintln(conn, reply) // the caller may have left
}

func readLine(conn net.Conn) (string, error) {
	if err := conn.SetDeadline(time.Now().Add(exchangeTimeout)); err != nil {
		return "", err
	}
	line, err := bufio.NewReader(io.LimitReader(conn, maxLine)).ReadString('\n')
	return strings.TrimSuffix(line, "\n"), err
}

// Send has the mount carry out a command.
func Send(ctx context.Context, path, command string) error {
	conn, err := unixsock.Dial(ctx, path)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := fmt.Fprintln(conn, command); err != nil {
		return err
	}
	reply, err := readLine(conn)
	if err == nil && reply != "ok" {
		return errors.New(reply)
	}
	return err
}
