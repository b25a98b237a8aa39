package scenarios

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/pgtest"
)

const (
	fleetSize    = 3
	leaseTimeout = 1500 * time.Millisecond
	// The server frees the locks of a gateway that is cut off this soon.
	fleetParameters = "&connect_timeout=1&idle_in_transaction_session_timeout=500&pool_max_conns=4"
)

// ErrNoPostgres is Run's error for a Fleet scenario on a machine without the server.
var ErrNoPostgres = pgtest.ErrNotInstalled

// cluster is a fleet's PostgreSQL. Each gateway reaches it through two proxies of
// its own, of which one leads to the primary.
type cluster struct {
	primary *pgtest.Server
	side    int
	proxies [fleetSize + 1][2]*pgtest.Proxy // the last are the checker's
}

func (c *cluster) start() (err error) {
	c.primary, err = pgtest.New()
	if err != nil {
		return err
	}
	for i := range c.proxies {
		for side := range c.proxies[i] {
			c.proxies[i][side], err = pgtest.NewProxy(c.primary.Address)
			if err != nil {
				return err
			}
		}
		c.proxies[i][1].Set(pgtest.Cut)
	}
	return nil
}

func (c *cluster) url(i int) string {
	return pgtest.URL("postgres", c.proxies[i][0].Address, c.proxies[i][1].Address) + fleetParameters
}

func (c *cluster) close() (err error) {
	for _, pair := range c.proxies {
		for _, proxy := range pair {
			if proxy != nil {
				err = errors.Join(err, proxy.Close())
			}
		}
	}
	if c.primary != nil {
		err = errors.Join(err, c.primary.Close())
	}
	return err
}

func (r *runner) connectFleet(ctx context.Context) error {
	r.cluster = &cluster{}
	if err := r.cluster.start(); err != nil {
		return err
	}
	store, err := postgres.Open(ctx, r.cluster.url(fleetSize))
	if err != nil {
		return err
	}
	r.store = store
	return r.cluster.primary.Exec("postgres", fmt.Sprint("UPDATE fabricfs.leader SET timeout_ms = ", leaseTimeout.Milliseconds()))
}

func (r *runner) startFleet(ctx context.Context) error {
	for i := range fleetSize {
		work := filepath.Join(r.work, fmt.Sprint("gateway", i))
		peer := &runner{Config: r.Config, scenario: r.scenario, work: work, dir: filepath.Join(work, "mount"), random: r.random, location: r.cluster.url(i)}
		r.peers = append(r.peers, peer)
		if err := errors.Join(os.Mkdir(work, 0o700), peer.startSupervisor(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// mounts returns the runners that have one.
func (r *runner) mounts() []*runner {
	if r.scenario.Fleet {
		return r.peers
	}
	return append([]*runner{r}, r.peers...)
}

func (r *runner) awaitOnline(ctx context.Context) (err error) {
	for i := 0; i < len(r.peers) && err == nil; i++ {
		err = r.peers[i].awaitStatus(ctx, "every gateway is online", func(s fusegw.Status) bool { return !s.Connection.Disconnected })
	}
	return err
}

func crashServer(ctx context.Context, r *runner, _ int) error {
	r.cluster.primary.Crash()
	if err := r.cluster.primary.Start(); err != nil {
		return err
	}
	return r.awaitOnline(ctx)
}

// cutOff lasts until the gateway has noticed.
func cutOff(fault pgtest.Fault) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, _ int) error {
		target := r.random.IntN(fleetSize)
		proxy := r.cluster.proxies[target][r.cluster.side]
		before := proxy.Affected.Load()
		proxy.Set(fault)
		err := r.peers[target].awaitStatus(ctx, "the gateway meets the fault", func(s fusegw.Status) bool {
			return s.Connection.Disconnected && proxy.Affected.Load() > before
		})
		proxy.Set(pgtest.None)
		return errors.Join(err, r.awaitOnline(ctx))
	}
}

// loseReply lets the gateway ask for the receipt at once or, every other time, only later.
func loseReply(ctx context.Context, r *runner, n int) error {
	if n%2 == 1 {
		return cutOff(pgtest.LoseCommitReplyThenCut)(ctx, r, n)
	}
	proxy := r.cluster.proxies[r.random.IntN(fleetSize)][r.cluster.side]
	before := proxy.Affected.Load()
	proxy.Set(pgtest.LoseCommitReply)
	defer proxy.Set(pgtest.None)
	return r.await(ctx, "a reply is lost", func() bool { return proxy.Affected.Load() > before })
}

// leader returns the one gateway that says it leads, but for one that is left out.
func (r *runner) leader(ctx context.Context, except *runner) (leader *runner, status fusegw.Status, err error) {
	err = r.await(ctx, "exactly one gateway leads", func() bool {
		leaders := 0
		for _, peer := range r.peers {
			if peer == except {
				continue
			}
			if s, err := peer.status(ctx); err == nil && s.Fleet.Role == "leader" {
				leader, status, leaders = peer, s, leaders+1
			}
		}
		return leaders == 1
	})
	return leader, status, err
}

// killLeader holds the leader's supervisor back until another gateway has taken over.
func killLeader(ctx context.Context, r *runner, _ int) error {
	old, before, err := r.leader(ctx, nil)
	if err != nil {
		return err
	}
	if err = old.supervisor.Process.Signal(syscall.SIGSTOP); err == nil && before.Process.ChildPID > 1 {
		err = syscall.Kill(before.Process.ChildPID, syscall.SIGKILL)
	}
	var after fusegw.Status
	if err == nil {
		_, after, err = r.leader(ctx, old)
	}
	if err = errors.Join(err, old.supervisor.Process.Signal(syscall.SIGCONT)); err != nil {
		return err
	} else if after.Fleet.Term <= before.Fleet.Term {
		return fmt.Errorf("term %d has followed term %d", after.Fleet.Term, before.Fleet.Term)
	}
	return old.awaitStatus(ctx, "the old leader is back", func(s fusegw.Status) bool { return s.Process.Restarts > before.Process.Restarts })
}

// failOver gives the primary a synchronous standby, kills it under load, and promotes that.
func failOver(ctx context.Context, r *runner, _ int) error {
	c := r.cluster
	standby, err := c.primary.Standby()
	if err != nil {
		return err
	}
	c.side = 1 - c.side
	for _, pair := range c.proxies {
		pair[c.side].Retarget(standby.Address)
	}
	err = errors.Join(r.awaitProgress(ctx), c.primary.Close())
	c.primary = standby
	if err == nil {
		err = standby.Promote()
	}
	for _, pair := range c.proxies {
		pair[1-c.side].Set(pgtest.Cut) // its port is free for others to take
	}
	return errors.Join(err, r.awaitOnline(ctx))
}
