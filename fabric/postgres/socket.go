package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/user"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sys/unix"
)

// socketOption is a call of setsockopt, and the keyword that asks for it.
type socketOption struct {
	keyword            string
	level, name, value int
}

// applySocket honours the keywords for TCP, and requirepeer.
func (k keywords) applySocket(c *pgconn.Config) error {
	var options []socketOption
	for _, option := range []socketOption{
		{keyword: "keepalives", level: unix.SOL_SOCKET, name: unix.SO_KEEPALIVE},
		{keyword: "keepalives_idle", level: unix.IPPROTO_TCP, name: unix.TCP_KEEPIDLE},
		{keyword: "keepalives_interval", level: unix.IPPROTO_TCP, name: unix.TCP_KEEPINTVL},
		{keyword: "keepalives_count", level: unix.IPPROTO_TCP, name: unix.TCP_KEEPCNT},
		{keyword: "tcp_user_timeout", level: unix.IPPROTO_TCP, name: unix.TCP_USER_TIMEOUT},
	} {
		value, given, err := k.number(option.keyword)
		if err != nil {
			return err
		}
		option.value = value
		if value > 0 || given && option.keyword == "keepalives" { // zero is the default for the others
			options = append(options, option)
		}
	}
	dial := c.DialFunc
	c.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		err = control(conn, func(fd int) error {
			if network == "unix" {
				return checkPeer(fd, k["requirepeer"])
			}
			return setOptions(fd, options)
		})
		if err != nil {
			return nil, errors.Join(err, conn.Close())
		}
		return conn, nil
	}
	return nil
}

func control(conn net.Conn, use func(fd int) error) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.New("the connection is no socket")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Control(func(fd uintptr) { failure = use(int(fd)) })
	return errors.Join(err, failure)
}

func setOptions(fd int, options []socketOption) error {
	for _, option := range options {
		if err := unix.SetsockoptInt(fd, option.level, option.name, option.value); err != nil {
			return refuse(option.keyword, err.Error())
		}
	}
	return nil
}

// checkPeer fails unless the server runs as the wanted user, if one is wanted.
func checkPeer(fd int, wanted string) error {
	if wanted == "" {
		return nil
	}
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return refuse("requirepeer", err.Error())
	}
	owner, err := user.LookupId(strconv.Itoa(int(peer.Uid)))
	if err != nil {
		return refuse("requirepeer", err.Error())
	}
	if owner.Username != wanted {
		return refuse("requirepeer", fmt.Sprintf("the server runs as %q, not %q", owner.Username, wanted))
	}
	return nil
}
