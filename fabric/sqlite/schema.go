package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"

	codes "modernc.org/sqlite/lib"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// applicationID marks a SQLite file as ours: "fabr".
	applicationID = 0x66616272
	schemaVersion = 2
)

// This is version 1. A new store is migrated from it like any other.
//
// A cell is its snapshot plus the changes after snapshot_seq. Snapshots have a
// table of their own, since SQLite rewrites a whole row to change one column.
// For the layer columns, see sqlstore.LayerID.
const schema = `
CREATE TABLE spaces (
	layer INTEGER NOT NULL,
	name  TEXT NOT NULL,
	did   TEXT NOT NULL,
	PRIMARY KEY (layer, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE pieces (
	layer     INTEGER NOT NULL,
	id        TEXT NOT NULL,
	space     TEXT NOT NULL,
	name      TEXT NOT NULL,
	title     TEXT NOT NULL,
	summary   TEXT NOT NULL,
	pattern   TEXT NOT NULL,
	modified  INTEGER NOT NULL,
	copied_at INTEGER,
	PRIMARY KEY (layer, id)
) STRICT, WITHOUT ROWID;
-- With layer first, the planner would scan the primary key instead.
CREATE INDEX piece_names ON pieces (space, name, layer);

CREATE TABLE cells (
	layer        INTEGER NOT NULL,
	piece        TEXT NOT NULL,
	name         TEXT NOT NULL,
	version      INTEGER NOT NULL,
	snapshot_seq INTEGER NOT NULL,
	log_weight   INTEGER NOT NULL,
	PRIMARY KEY (layer, piece, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE snapshots (
	layer INTEGER NOT NULL,
	piece TEXT NOT NULL,
	name  TEXT NOT NULL,
	times BLOB NOT NULL,
	json  BLOB NOT NULL,
	PRIMARY KEY (layer, piece, name)
) STRICT;

-- A cell's changes form a chain through previous, so they need no index.
CREATE TABLE changes (
	seq      INTEGER PRIMARY KEY,
	op       BLOB NOT NULL,
	time     INTEGER NOT NULL,
	kind     TEXT NOT NULL,
	space    TEXT NOT NULL,
	piece    TEXT NOT NULL,
	name     TEXT NOT NULL,
	previous INTEGER NOT NULL,
	layer    INTEGER NOT NULL,
	last     INTEGER NOT NULL,
	patches  BLOB
) STRICT;

-- seq is NULL for an operation that is barred from committing.
CREATE TABLE receipts (
	op  BLOB PRIMARY KEY,
	seq INTEGER
) STRICT, WITHOUT ROWID;

-- The feed is whole after floor.
CREATE TABLE feed (floor INTEGER NOT NULL) STRICT;
INSERT INTO feed VALUES (0);

CREATE TABLE gateways (
	id       TEXT PRIMARY KEY,
	host     TEXT NOT NULL,
	mount    TEXT NOT NULL,
	pid      INTEGER NOT NULL,
	joined   INTEGER NOT NULL,
	realtime INTEGER NOT NULL,
	until    INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE leader (holder TEXT NOT NULL, term INTEGER NOT NULL, until INTEGER NOT NULL, timeout_ms INTEGER NOT NULL) STRICT;
INSERT INTO leader VALUES ('', 0, 0, 10000);

CREATE TABLE layers (
	id       INTEGER PRIMARY KEY AUTOINCREMENT,
	name     TEXT NOT NULL UNIQUE,
	policy   TEXT NOT NULL,
	created  INTEGER NOT NULL,
	modified INTEGER NOT NULL
) STRICT;

-- Package filetree gives these their meaning.
CREATE TABLE records (
	layer INTEGER NOT NULL,
	space TEXT NOT NULL,
	key   BLOB NOT NULL,
	value BLOB NOT NULL,
	PRIMARY KEY (layer, space, key)
) STRICT, WITHOUT ROWID;

CREATE TABLE inos (space TEXT PRIMARY KEY, last INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE orphans (
	layer INTEGER NOT NULL,
	space TEXT NOT NULL,
	ino   INTEGER NOT NULL,
	until INTEGER NOT NULL,
	PRIMARY KEY (layer, space, ino)
) STRICT, WITHOUT ROWID;
CREATE INDEX expiry ON orphans (until);

-- By its size, a chunk's place is a row of small_chunks or a slot of the chunk file. One of size 0 is in a pack.
CREATE TABLE chunks (
	hash     BLOB PRIMARY KEY,
	refs     INTEGER NOT NULL,
	size     INTEGER NOT NULL,
	checksum INTEGER NOT NULL,
	place    INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX garbage ON chunks (refs) WHERE refs = 0;

CREATE TABLE small_chunks (id INTEGER PRIMARY KEY, data BLOB NOT NULL) STRICT;

CREATE TABLE chunk_file (id TEXT NOT NULL, slots INTEGER NOT NULL) STRICT;
INSERT INTO chunk_file VALUES (lower(hex(randomblob(4))), 0);

CREATE TABLE free_slots (
	usable INTEGER NOT NULL,
	slot   INTEGER NOT NULL,
	PRIMARY KEY (usable, slot)
) STRICT, WITHOUT ROWID;
`

// prepareSchema creates the schema in an empty file and checks it in any other.
// It reports whether it has changed the journal mode.
func prepareSchema(ctx context.Context, c *conn) (converted bool, err error) {
	if err := createSchema(ctx, c); err != nil {
		return false, err
	}
	// A copy made by VACUUM INTO or .dump is in another mode, in which readers would block writers.
	err = whileBusy(ctx, func() error {
		var mode string
		err := c.one(func(rows *sql.Rows) error { return rows.Scan(&mode) }, "PRAGMA journal_mode")
		if err == nil && mode != "wal" {
			converted, err = true, c.script("PRAGMA journal_mode = WAL")
		}
		return err
	})
	return converted, cmp.Or(err, migrate(ctx, c))
}

func createSchema(ctx context.Context, c *conn) error {
	if empty, err := checkSchema(ctx, c); err != nil || !empty {
		return err
	}
	if err := whileBusy(ctx, func() error { return c.script("PRAGMA journal_mode = WAL") }); err != nil {
		return err
	}
	if err := whileBusy(ctx, c.beginWrite); err != nil {
		return err
	}
	defer c.rollback()
	if empty, err := checkSchema(ctx, c); err != nil || !empty {
		return err // another process was first
	}
	marks := fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d", applicationID, schemaVersion)
	if err := c.script(schema + toVersion2 + marks); err != nil {
		return err
	}
	home := fabric.NewSpace(fabric.HomeSpace)
	if _, err := c.exec("INSERT INTO spaces VALUES (0, ?, ?)", home.Name, home.DID); err != nil {
		return err
	}
	return c.commit()
}

func checkSchema(ctx context.Context, c *conn) (empty bool, err error) {
	var application, version, tables int
	err = whileBusy(ctx, func() error {
		return c.each(func(rows *sql.Rows) error { return rows.Scan(&application, &version, &tables) },
			`SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
			 FROM pragma_application_id, pragma_user_version`)
	})
	switch {
	case resultCode(err) == codes.SQLITE_NOTADB:
		return false, errors.New("it is not a database; choose another path")
	case err != nil:
		return false, err
	case version > schemaVersion && application == applicationID:
		return false, fmt.Errorf("it has schema version %d, newer than version %d that this fabricfs reads; upgrade fabricfs",
			version, schemaVersion)
	case application == 0 && tables == 0:
		return true, nil
	case application == 0 && isDump(c):
		return false, fmt.Errorf("it is a store that has lost its marks, as one does through .dump; restore them with: sqlite3 FILE 'PRAGMA application_id = %d; PRAGMA user_version = %d'",
			applicationID, versionOfTables(c))
	case application != applicationID:
		return false, errors.New("it is another program's SQLite database; choose another path")
	}
	return false, nil
}

func isDump(c *conn) bool {
	return c.one(func(*sql.Rows) error { return nil }, "SELECT id, slots FROM chunk_file") == nil
}

func versionOfTables(c *conn) int {
	if c.script("SELECT 1 FROM objects LIMIT 0") != nil {
		return 1
	}
	return schemaVersion
}
