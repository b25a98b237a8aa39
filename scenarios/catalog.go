package scenarios

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/pgtest"
	"github.com/fabricfs/fabricfs/internal/s3test"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// Scenario is one kind of fault.
type Scenario struct {
	Name, Summary string
	// Supervised is set if the mount has processes of its own.
	Supervised bool
	// Fleet is set if there are three such mounts, on a PostgreSQL server that the scenario starts.
	Fleet bool

	// inject injects the n-th fault, and returns when it is over.
	inject     func(ctx context.Context, r *runner, n int) error
	quick      int
	tolerance  tolerance
	clients    int
	stuckAfter time.Duration
	noResend   bool
	// onlyCalls has the clients do nothing but call a handler.
	onlyCalls bool
	// prepares turns CFC on, and has the clients prepare what they write.
	prepares bool
	// promises adds a provider, a cache, and readers of a promised file.
	promises bool
	// offline says which mounts the faults may cut off from the store.
	offline scope
	// holdsLocks is set if the faults take locks themselves. They count the waits, so the clients take none.
	holdsLocks bool
	// workspace has the mount be one, with an editor of its files in place of the clients.
	workspace bool
	// volumes has the mounts be those of one CSI node service.
	volumes bool
	// bucket puts the files' content in object storage, and adds clients with large files.
	bucket bool
}

// scope is a set of a run's mounts.
type scope int

const (
	noMount scope = iota
	firstMount
	everyMount
)

// hasSecondMount is for a scenario that is no fleet. The faults go to the first mount.
func (s Scenario) hasSecondMount() bool {
	return s.clientCount() == usualClients && !s.onlyCalls && !s.workspace
}

func (s Scenario) clientCount() int { return cmp.Or(s.clients, usualClients) }

// stages returns those that the scenario's mutations pass.
func (s Scenario) stages() []string {
	return slices.DeleteFunc(fusegw.Stages(), func(stage string) bool { return stage == "cfc-prepared" && !s.prepares })
}

// All returns the scenarios.
func All() []Scenario {
	actors, stages := len(fusegw.Actors()), len(Scenario{}.stages())
	fleet := func(name, summary string, inject func(context.Context, *runner, int) error, quick int, offline scope) Scenario {
		return Scenario{Name: name, Summary: summary, Supervised: true, Fleet: true, inject: inject, quick: quick, offline: offline}
	}
	lock := func(name, summary string, fault func(context.Context, *lockRound) error, offline scope) Scenario {
		s := fleet(name, summary, injectAtHolder(fault), 2, offline)
		s.holdsLocks = true
		return s
	}
	// The clients of cells, and of small files, must not notice a bucket's faults.
	bucket := func(name, summary string, kinds ...bucketFault) Scenario {
		return Scenario{Name: name, Summary: summary, Supervised: true, inject: failBucket(kinds...), quick: len(kinds), tolerance: noErrors, bucket: true}
	}
	return []Scenario{
		{Name: "actor-kill", Summary: "each actor panics at each stage of a mutation", inject: killActor, quick: actors * stages, tolerance: noErrors},
		{Name: "actor-jam", Summary: "each actor hangs", inject: jamActor, quick: actors, stuckAfter: 300 * time.Millisecond},
		{Name: "child-kill", Summary: "the serving process gets SIGKILL", Supervised: true, inject: signalChild(syscall.SIGKILL), quick: 6},
		{
			Name: "child-kill-old", Summary: "the same, as on a kernel that cannot resend requests", Supervised: true,
			inject: signalChild(syscall.SIGKILL), quick: 6, noResend: true,
		},
		{Name: "child-stop", Summary: "the serving process gets SIGSTOP", Supervised: true, inject: signalChild(syscall.SIGSTOP), quick: 1},
		{Name: "child-deaf", Summary: "the serving process beats, but reads no requests", Supervised: true, inject: deafenChild, quick: 1},
		{Name: "upgrade", Summary: "the supervisor gets SIGHUP", Supervised: true, inject: upgrade, quick: 4, tolerance: noErrors},
		{Name: "handler-kill", Summary: "the runtime panics in mid-call", inject: killRuntime, quick: 8, tolerance: noErrors, onlyCalls: true},
		{
			Name: "handler-crash", Summary: "the serving process gets SIGKILL in mid-call", Supervised: true,
			inject: signalChild(syscall.SIGKILL), quick: 6, onlyCalls: true,
		},
		{Name: "cfc-kill", Summary: "the CFC actor, or another, panics at each stage of a prepared write", inject: killWriteback, quick: 2 * (stages + 1), prepares: true, clients: 3},
		{Name: "store-stall", Summary: "the store stops answering", inject: outage(faults.Stall), quick: 2, offline: firstMount},
		{Name: "store-reject", Summary: "the store refuses commits", inject: refusals(faults.Reject), quick: 5, tolerance: knownErrors},
		{Name: "late-success", Summary: "commits land, or are confirmed, after their deadline", inject: outage(faults.LateReply, faults.Hang), quick: 2, offline: firstMount},
		{Name: "lost-connection", Summary: "the store is cut off, or its answers are", inject: loseConnection, quick: 4, offline: firstMount},
		{Name: "disk-full", Summary: "the store has no space", inject: refusals(faults.Full), quick: 5, tolerance: knownErrors},
		{Name: "change-storm", Summary: "another writer floods the same cells", inject: storm, quick: 2, tolerance: noErrors},
		{Name: "overload", Summary: "200 clients meet a store that holds their commits", inject: overload, quick: 2, clients: 200},
		{Name: "provider-fault", Summary: "a provider answers wrongly, or falls silent and dies", inject: failProvider, quick: 3, promises: true, clients: 2},
		{Name: "promise-kill", Summary: "the promise actor panics in mid-read", inject: killPromises, quick: 4, promises: true, clients: 2, tolerance: noErrors},
		{
			Name: "promise-crash", Summary: "the serving process gets SIGKILL while it caches a promised file", Supervised: true,
			inject: signalChild(syscall.SIGKILL), quick: 3, promises: true, clients: 2,
		},
		{Name: "cache-rot", Summary: "cached chunks are damaged, cut short or removed", inject: rotCache, quick: 3, promises: true, clients: 2, tolerance: noErrors},
		{Name: "workspace-kill", Summary: "a workspace's serving process gets SIGKILL, or its actor panics", Supervised: true, inject: killWorkspaceActor, quick: 5, workspace: true},
		{Name: "workspace-crash", Summary: "a workspace's supervisor gets SIGKILL, alone or with all else", Supervised: true, inject: killSupervisor, quick: 4, workspace: true},
		{Name: "csi-plugin", Summary: "the CSI plugin is killed, or replaced", Supervised: true, inject: replacePlugin, quick: 3, volumes: true, tolerance: noErrors},
		{Name: "csi-service", Summary: "the plugin and then the node service are killed, or replaced", Supervised: true, inject: replaceService, quick: 6, volumes: true},
		bucket("bucket-slow", "object storage hangs, or throttles", bucketFault{s3test.Hang, syscall.ETIMEDOUT}, bucketFault{s3test.Throttle, syscall.ETIMEDOUT}),
		bucket("bucket-down", "object storage fails, is cut off, or its answers are",
			bucketFault{s3test.Fail, syscall.EIO}, bucketFault{s3test.Cut, syscall.EIO}, bucketFault{s3test.LoseReply, syscall.EIO}),
		bucket("bucket-expired", "the credentials for object storage have expired", bucketFault{s3test.Expire, syscall.EACCES}),
		bucket("bucket-rot", "objects are missing, cut short or damaged",
			bucketFault{s3test.Lose, syscall.EIO}, bucketFault{s3test.Truncate, syscall.EIO}, bucketFault{s3test.Garble, syscall.EIO}),
		{
			Name: "bucket-crash", Summary: "the serving process gets SIGKILL while it uploads", Supervised: true,
			inject: signalChild(syscall.SIGKILL), quick: 4, bucket: true,
		},
		fleet("server-crash", "a fleet's PostgreSQL crashes, and recovers", crashServer, 2, everyMount),
		fleet("fleet-cut", "a gateway's connections are cut", cutOff(pgtest.Cut), 3, everyMount),
		fleet("black-hole", "a gateway's connections swallow all that is sent", cutOff(pgtest.BlackHole), 2, everyMount),
		fleet("lost-commit", "the server's replies to COMMIT are lost", loseReply, 4, everyMount),
		fleet("leader-kill", "the leader gets SIGKILL, and stays dead until another leads", killLeader, 1, noMount),
		lock("lock-kill", "the serving process of a lock's holder gets SIGKILL", killHolder, noMount),
		lock("lock-freeze", "a lock's holder gets SIGSTOP, until another gateway has the lock", freezeHolder, everyMount),
		lock("lock-cut", "a lock's holder is cut off, until another gateway has the lock", cutOffHolder, everyMount),
		fleet("failover", "the server dies, and its synchronous standby is promoted", failOver, 1, everyMount),
	}
}

func (r *runner) restartsOf(actor string) (restarts int) {
	for _, a := range r.gateway.Status().Actors {
		if a.Name == actor {
			restarts = a.Restarts
		}
	}
	return restarts
}

// injectAt injects a fault into an actor when a mutation enters a stage.
func (r *runner) injectAt(ctx context.Context, fault fusegw.Fault, actor, stage string) error {
	before := r.restartsOf(actor)
	r.hook.Store(&stageHook{stage: stage, run: func() { _ = r.gateway.Inject(fault, actor) }}) // the names are its own
	return r.await(ctx, fmt.Sprintf("the %s actor is restarted after a %s at %s", actor, fault, stage), func() bool {
		return r.restartsOf(actor) > before && r.hook.Load() == nil
	})
}

// killActor goes through all pairs of actor and stage before it repeats one.
func killActor(ctx context.Context, r *runner, n int) error {
	actors, stages := fusegw.Actors(), r.scenario.stages()
	pairs := len(actors) * len(stages)
	pair := rand.New(rand.NewPCG(r.Seed, uint64(n/pairs))).Perm(pairs)[n%pairs]
	return r.injectAt(ctx, fusegw.Kill, actors[pair%len(actors)], stages[pair/len(actors)])
}

func killWriteback(ctx context.Context, r *runner, n int) error {
	if stages := r.scenario.stages(); n%2 == 0 {
		return r.injectAt(ctx, fusegw.Kill, "cfc", stages[n/2%len(stages)])
	}
	return killActor(ctx, r, n/2)
}

// killRuntime injects at any moment; with calls always waiting, one is often running.
func killRuntime(ctx context.Context, r *runner, _ int) error {
	before := r.restartsOf("runtime")
	time.Sleep(time.Duration(r.random.IntN(2000)) * time.Microsecond)
	if err := r.gateway.Inject(fusegw.Kill, "runtime"); err != nil {
		return err
	}
	return r.await(ctx, "the runtime is restarted", func() bool { return r.restartsOf("runtime") > before })
}

func jamActor(ctx context.Context, r *runner, n int) error {
	actors, stages := fusegw.Actors(), r.scenario.stages()
	return r.injectAt(ctx, fusegw.Jam, actors[n%len(actors)], stages[r.random.IntN(len(stages))])
}

// replaceChild does something that must lead to a new serving process.
func (r *runner) replaceChild(ctx context.Context, n int, cause func(childPID int) error) error {
	var before fusegw.Status
	if n%6 == 5 {
		// Without a steady spell now and then, this would count as a crash loop.
		time.Sleep(1100 * time.Millisecond)
	}
	if err := r.awaitStatus(ctx, "the mount answers", func(s fusegw.Status) bool { before = s; return true }); err != nil {
		return err
	}
	if pid := before.Process.ChildPID; pid <= 1 {
		return fmt.Errorf("the mount names %d as its serving process", pid)
	} else if err := cause(pid); err != nil {
		return err
	}
	return r.awaitStatus(ctx, "a new process serves", func(s fusegw.Status) bool { return s.Process.Restarts > before.Process.Restarts })
}

func signalChild(signal syscall.Signal) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, n int) error {
		return r.replaceChild(ctx, n, func(pid int) error { return syscall.Kill(pid, signal) })
	}
}

func deafenChild(ctx context.Context, r *runner, n int) error {
	return r.replaceChild(ctx, n, func(int) error { return fusegw.Inject(ctx, r.dir, fusegw.Deafen, "adapter") })
}

func upgrade(ctx context.Context, r *runner, _ int) error {
	return r.replaceChild(ctx, 0, func(int) error { return r.supervisor.Process.Signal(syscall.SIGHUP) })
}

// during keeps the store faulty until the condition holds.
func (r *runner) during(ctx context.Context, fault faults.Fault, what string, holds func(fusegw.Status) bool) error {
	r.backend.Set(fault)
	defer r.backend.Set(noFault)
	return r.awaitStatus(ctx, what, holds)
}

// outage lasts until the mount is suspect or, every other time, read-only.
func outage(kinds ...faults.Fault) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, n int) error {
		long := r.random.IntN(2) == 0
		return r.during(ctx, kinds[n%len(kinds)], "the mount degrades", func(s fusegw.Status) bool {
			return s.Connection.State == "readOnly-reconnecting" || s.Connection.Disconnected && !long
		})
	}
}

// refusals lasts until a few commits have met the fault.
func refusals(fault faults.Fault) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, _ int) error {
		_, before := r.backend.Commits()
		target := before + 1 + r.random.IntN(10)
		return r.during(ctx, fault, "commits meet the fault", func(s fusegw.Status) bool {
			_, affected := r.backend.Commits()
			return affected >= target || s.Connection.Disconnected
		})
	}
}

func loseConnection(ctx context.Context, r *runner, n int) error {
	if n%2 == 0 {
		return outage(faults.Down)(ctx, r, n)
	}
	return refusals(faults.LostReply)(ctx, r, n)
}

func overload(ctx context.Context, r *runner, _ int) error {
	return r.during(ctx, faults.SlowCommit, "mutations time out", func(s fusegw.Status) bool { return s.Connection.Disconnected })
}

// storm rewrites a part of the clients' cells, where they look names up.
func storm(ctx context.Context, r *runner, _ int) error {
	const commits = 200
	piece, err := r.store.Piece(ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: pieceName(r.random.IntN(pieces))})
	for i := 0; i < commits && err == nil; i++ {
		var cell fabric.Cell
		if cell, err = r.store.Cell(ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: piece.ID, Name: fabric.Input}); err != nil {
			break
		}
		patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{noiseKey, strconv.Itoa(i % noiseNames)}, Value: fabric.NewObject()}
		if r.random.IntN(2) == 0 {
			patch.Value = fabric.NewNull()
		}
		edit := fabric.Edit{Base: cell, Patches: []fabric.Patch{patch}}
		_, err = r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Edits: []fabric.Edit{edit}})
	}
	return err
}
