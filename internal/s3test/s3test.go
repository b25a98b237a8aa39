// Package s3test starts an S3 server of its own, versitygw, for tests and chaos scenarios, on loopback.
package s3test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// The server's only credentials.
const (
	AccessKey = "FABRICFSTESTKEY"
	SecretKey = "fabricfs-test-secret"
)

// ErrNotInstalled reports a machine without the server.
var ErrNotInstalled = errors.New("versitygw is not installed (go install github.com/versity/versitygw/cmd/versitygw@v1.8.0)")

// Installed returns ErrNotInstalled or nil.
func Installed() error {
	if _, err := exec.LookPath("versitygw"); err != nil {
		return ErrNotInstalled
	}
	return nil
}

// Server keeps each object as a file.
type Server struct {
	Address string

	dir     string
	process *exec.Cmd
	exited  chan struct{}
	buckets atomic.Int64
}

// New starts a server without buckets.
func New() (s *Server, err error) {
	if err := Installed(); err != nil {
		return nil, err
	}
	s = &Server{exited: make(chan struct{})}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s.Address = listener.Addr().String()
	if s.dir, err = os.MkdirTemp("", "fabricfs-s3-"); errors.Join(err, listener.Close()) == nil {
		err = s.start()
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start() error {
	var output strings.Builder
	cmd := exec.CommandContext(context.Background(), "versitygw", "--quiet", "--keep-alive", "--port", s.Address, "--access", AccessKey, "--secret", SecretKey, "posix", s.dir)
	cmd.Env, cmd.Stderr, cmd.SysProcAttr = []string{}, &output, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go func() {
		defer close(s.exited)
		runtime.LockOSThread() // the signal at a parent's death comes with the end of its thread
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // it ends by a signal
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	s.process = cmd
	for limit := time.After(time.Minute); ; {
		if conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", s.Address); err == nil {
			return conn.Close()
		}
		select {
		case <-s.exited:
			return fmt.Errorf("versitygw has ended: %s", output.String())
		case <-limit:
			return errors.New("versitygw does not answer")
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Close ends the server, and removes its objects.
func (s *Server) Close() error {
	if s.process != nil {
		_ = s.process.Process.Kill() // it may have ended
		<-s.exited
	}
	return os.RemoveAll(s.dir)
}

// Bucket is reached through a proxy of its own.
type Bucket struct {
	*Proxy
	Name string
	// Dir has a file for each object.
	Dir string
}

// NewBucket creates an empty one. Close it.
func (s *Server) NewBucket() (*Bucket, error) {
	b := &Bucket{Name: fmt.Sprint("bucket-", s.buckets.Add(1))}
	b.Dir = filepath.Join(s.dir, b.Name)
	err := os.Mkdir(b.Dir, 0o700)
	if err == nil {
		b.Proxy, err = NewProxy(s.Address)
	}
	return b, err
}

// URL returns that of a prefix.
func (b *Bucket) URL(prefix string) string { return "s3://" + b.Name + "/" + prefix }

// Packs returns the files of the objects that hold chunks, under any prefix.
func (b *Bucket) Packs() (paths []string) {
	_ = filepath.WalkDir(b.Dir, func(path string, entry fs.DirEntry, err error) error { // objects may go meanwhile
		if err == nil && !entry.IsDir() && filepath.Base(filepath.Dir(path)) == "packs" {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// Env returns the variables that lead a client to a loopback address, and keep it from the user's own settings.
func Env(address string) []string {
	return []string{
		"AWS_ENDPOINT_URL=http://" + address, "AWS_ENDPOINT_URL_S3=", "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN=", "AWS_EC2_METADATA_DISABLED=true",
		"AWS_PROFILE=", "AWS_DEFAULT_PROFILE=", "AWS_CA_BUNDLE=", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
}
