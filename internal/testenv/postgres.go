package testenv

import (
	"sync"
	"testing"

	"github.com/fabricfs/fabricfs/internal/pgtest"
)

// NeedPostgres asks for the server's programs.
func NeedPostgres(t testing.TB) {
	t.Helper()
	if _, err := pgtest.Programs(); err != nil {
		Lacks(t, err.Error())
	}
}

// Postgres is a server that a package's tests share. The first that needs a
// database starts it, and TestMain stops it.
type Postgres struct {
	*pgtest.Server
	start sync.Once
	err   error
}

// Database creates an empty one, and returns its name.
func (p *Postgres) Database(t testing.TB) string {
	t.Helper()
	NeedPostgres(t)
	p.start.Do(func() { p.Server, p.err = pgtest.New() })
	if p.err != nil {
		t.Fatal(p.err)
	}
	name, err := p.NewDatabase()
	if err != nil {
		t.Fatal(err)
	}
	return name
}

// Stop ends the server, if it was started.
func (p *Postgres) Stop() {
	if p.Server != nil {
		_ = p.Close() // it leaves at most a temporary directory
	}
}
