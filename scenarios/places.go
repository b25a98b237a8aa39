package scenarios

import (
	"context"
	"strconv"
	"syscall"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
)

const (
	pieces = 2
	// inFiles stands for the home space's files/ where a place names a piece.
	inFiles = -1

	firstValue  = "first"
	logKey      = "log"
	noiseKey    = "noise"
	noiseNames  = 4
	replacedKey = "replaced"
	flockKey    = "flock"
	fcntlKey    = "fcntl"
)

func pieceName(i int) string { return "piece" + strconv.Itoa(i) }

func clientKey(client int) string { return "client" + strconv.Itoa(client) }

// registers grows with the clients, since the checker's work explodes with the
// number of writes to one register that overlap.
func registers(clients int) int { return clients/3 + 1 }

func registerKey(i int) string { return "register" + strconv.Itoa(i) }

// The second piece is live, and takes its lines through a handler.
const (
	livePiece  = 1
	liveSource = `
export const result = (input) => ({ length: String(input.log.length) });
export const handlers = { add: { schema: { type: "string" }, run(input, line) { input.log += line + "\n"; } } };`
)

func fileLogKey(client int) string { return clientKey(client) + "." + logKey }

func privateKey(client int) string { return clientKey(client) + ".private" }

// place is a key in the input of a piece, or a name in files/.
type place struct {
	piece int
	key   string
}

// String returns the path from the home space.
func (p place) String() string {
	if p.piece == inFiles {
		return "files/" + p.key
	}
	return "pieces/" + pieceName(p.piece) + "/input/" + p.key
}

// role is how the clients use a place, and so how it is checked.
type role int

const (
	// asRegister is written whole and read by all.
	asRegister role = iota
	asLog
	// asDirectory is for the names of one client.
	asDirectory
	// asPrivate is written by one client, through several descriptors.
	asPrivate
	// asLocked is read and rewritten under a lock.
	asLocked
	// asNoise is changed only by change-storm.
	asNoise
)

func (r role) initial() *fabric.Value {
	switch r {
	case asDirectory, asNoise:
		return fabric.NewObject()
	case asLog:
		return fabric.NewString("")
	default:
		return fabric.NewString(firstValue)
	}
}

// lockedPlaces are in the order of workload.updated.
func (t traffic) lockedPlaces() []place {
	if !t.locks {
		return nil
	}
	places := []place{{0, flockKey}, {0, fcntlKey}}
	if t.files {
		places = append(places, place{inFiles, flockKey}, place{inFiles, fcntlKey})
	}
	return places
}

// places returns all that the store holds, at the start of a run and at its end.
func (t traffic) places() map[place]role {
	all := map[place]role{}
	for piece := range pieces {
		all[place{piece, logKey}], all[place{piece, noiseKey}] = asLog, asNoise
		for i := range registers(t.clients) {
			all[place{piece, registerKey(i)}] = asRegister
		}
		for i := range t.clients {
			all[place{piece, clientKey(i)}] = asDirectory
		}
		for i := range min(t.clients, usualClients) {
			all[place{piece, privateKey(i)}] = asPrivate
		}
	}
	if t.files {
		all[place{inFiles, logKey}], all[place{inFiles, replacedKey}] = asLog, asRegister
		for i := range min(t.clients, usualClients) {
			all[place{inFiles, clientKey(i)}], all[place{inFiles, fileLogKey(i)}], all[place{inFiles, privateKey(i)}] = asDirectory, asLog, asPrivate
		}
	}
	for _, at := range t.lockedPlaces() {
		all[at] = asLocked
	}
	return all
}

func (r *runner) createPlaces(ctx context.Context) error {
	var inputs [pieces][]fabric.Member
	for at, role := range r.traffic().places() {
		if at.piece != inFiles {
			inputs[at.piece] = append(inputs[at.piece], fabric.Member{Key: at.key, Value: role.initial()})
		}
	}
	commit := fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace}
	for i, members := range inputs {
		commit.Create = append(commit.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: pieceName(i), Input: fabric.NewObject(members...)})
	}
	commit.Create[livePiece].Source = layout.Uninstalled(liveSource)
	commit, err := new(pattern.Evaluator).Plan(ctx, layout.Evaluation{Planner: layout.Ready(commit)})
	if err == nil {
		_, err = r.store.Commit(ctx, commit)
	}
	for at, role := range r.traffic().places() {
		if at.piece == inFiles && err == nil {
			err = r.createFile(ctx, at.key, role.initial())
		}
	}
	return err
}

func (r *runner) createFile(ctx context.Context, name string, content *fabric.Value) error {
	op := fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno, Name: name}, Mode: syscall.S_IFREG | 0o666, UID: fabric.NoOwner, GID: fabric.NoOwner}
	if content.IsContainer() {
		op.Mode = syscall.S_IFDIR | 0o777
	}
	_, err := r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: op})
	if err != nil || content.IsContainer() || content.Text() == "" {
		return err
	}
	var made fabric.Inode
	files, _ := r.store.(fabric.Files)
	if err := files.ViewFiles(ctx, fabric.HomeSpace, func(v fabric.FileView) (err error) { made, err = v.Lookup(op.At); return err }); err != nil {
		return err
	}
	edit := fabric.EditFile{Ino: made.Ino, Edits: []fabric.FileEdit{{Kind: fabric.WriteBytes, Data: []byte(content.Text()), Time: made.Modified}}}
	_, err = r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: edit})
	return err
}
