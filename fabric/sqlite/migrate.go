package sqlite

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// toVersion2 adds locks, history, snapshots, commands, volumes, quotas and buckets. It rewrites no row.
const toVersion2 = `
ALTER TABLE changes ADD COLUMN note BLOB;
ALTER TABLE layers ADD COLUMN author TEXT NOT NULL DEFAULT '';
ALTER TABLE layers ADD COLUMN pinned INTEGER NOT NULL DEFAULT 0;
ALTER TABLE layers ADD COLUMN asked TEXT NOT NULL DEFAULT '';
ALTER TABLE layers ADD COLUMN stack TEXT NOT NULL DEFAULT '';
ALTER TABLE layers ADD COLUMN workspace TEXT NOT NULL DEFAULT '';

CREATE TABLE IF NOT EXISTS claims (
	file    TEXT NOT NULL,
	layer   INTEGER NOT NULL,
	gateway TEXT NOT NULL,
	session INTEGER NOT NULL,
	lease   INTEGER NOT NULL,
	wanted  INTEGER NOT NULL,
	locks   BLOB NOT NULL,
	PRIMARY KEY (file, layer, gateway)
) STRICT, WITHOUT ROWID;

CREATE TABLE history (total INTEGER PRIMARY KEY, data BLOB NOT NULL) STRICT;

CREATE TABLE objects (
	hash  BLOB PRIMARY KEY,
	refs  INTEGER NOT NULL,
	state INTEGER NOT NULL,
	until INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX garbage_objects ON objects (until) WHERE refs = 0;

CREATE TABLE object_data (hash BLOB PRIMARY KEY, data BLOB NOT NULL) STRICT;

CREATE TABLE space_snapshots (
	digest       BLOB NOT NULL,
	space        TEXT NOT NULL,
	created      INTEGER NOT NULL,
	author       TEXT NOT NULL,
	host         TEXT NOT NULL,
	uid          INTEGER NOT NULL,
	message      TEXT NOT NULL,
	changes_only INTEGER NOT NULL,
	automatic    INTEGER NOT NULL,
	fetching     INTEGER NOT NULL,
	PRIMARY KEY (digest, space)
) STRICT, WITHOUT ROWID;

CREATE TABLE tags (
	name    TEXT NOT NULL,
	move    INTEGER NOT NULL,
	digest  BLOB NOT NULL,
	space   TEXT NOT NULL,
	time    INTEGER NOT NULL,
	author  TEXT NOT NULL,
	host    TEXT NOT NULL,
	uid     INTEGER NOT NULL,
	removed INTEGER NOT NULL,
	PRIMARY KEY (name, move)
) STRICT, WITHOUT ROWID;
CREATE INDEX tagged ON tags (digest);

CREATE TABLE space_roots (
	space     TEXT PRIMARY KEY,
	root      BLOB NOT NULL,
	position  INTEGER NOT NULL,
	backlog   BLOB NOT NULL,
	used      INTEGER NOT NULL,
	refreshed INTEGER NOT NULL
) STRICT;

CREATE TABLE layer_roots (
	layer INTEGER NOT NULL,
	space TEXT NOT NULL,
	role  INTEGER NOT NULL,
	root  BLOB NOT NULL,
	PRIMARY KEY (layer, space, role)
) STRICT, WITHOUT ROWID;

CREATE TABLE schedules (space TEXT PRIMARY KEY, every INTEGER NOT NULL, keep INTEGER NOT NULL, next INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE commands (
	gateway  TEXT NOT NULL,
	id       TEXT NOT NULL,
	host     TEXT NOT NULL,
	mount    TEXT NOT NULL,
	command  TEXT NOT NULL,
	until    INTEGER NOT NULL,
	answered INTEGER NOT NULL,
	checked  INTEGER NOT NULL,
	repaired INTEGER NOT NULL,
	error    TEXT NOT NULL,
	PRIMARY KEY (gateway, id)
) STRICT, WITHOUT ROWID;

CREATE TABLE volumes (space TEXT PRIMARY KEY, from_snapshot TEXT NOT NULL, from_space TEXT NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE quotas (
	space       TEXT NOT NULL,
	layer       TEXT NOT NULL,
	stripe      INTEGER NOT NULL,
	max_bytes   INTEGER NOT NULL,
	max_inodes  INTEGER NOT NULL,
	free_bytes  INTEGER NOT NULL,
	free_inodes INTEGER NOT NULL,
	exceeded    INTEGER NOT NULL,
	pending     INTEGER NOT NULL,
	PRIMARY KEY (space, layer, stripe)
) STRICT, WITHOUT ROWID;

CREATE TABLE buckets (
	id       TEXT PRIMARY KEY,
	url      TEXT NOT NULL,
	home     TEXT NOT NULL,
	state    INTEGER NOT NULL,
	epoch    INTEGER NOT NULL,
	previous INTEGER NOT NULL,
	keep     INTEGER NOT NULL,
	swept    INTEGER NOT NULL,
	cursor   TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE packs (name BLOB PRIMARY KEY, bucket TEXT NOT NULL, bytes INTEGER NOT NULL, live INTEGER NOT NULL, changed INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX packs_by_use ON packs (bucket, live, changed);
CREATE INDEX sparse_packs ON packs (name) WHERE live > 0 AND live * 2 < bytes;

CREATE TABLE packed_chunks (
	hash     BLOB PRIMARY KEY,
	pack     BLOB NOT NULL,
	start    INTEGER NOT NULL,
	length   INTEGER NOT NULL,
	size     INTEGER NOT NULL,
	checksum INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX pack_contents ON packed_chunks (pack);

CREATE TABLE loose_chunks (hash BLOB PRIMARY KEY, size INTEGER NOT NULL, added INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX loose_order ON loose_chunks (added);
`

// migrate takes one transaction, so a store is of one version or the other whenever the process ends.
func migrate(ctx context.Context, c *conn) error {
	var version int
	readVersion := func() error {
		return c.one(func(rows *sql.Rows) error { return rows.Scan(&version) }, "PRAGMA user_version")
	}
	if err := whileBusy(ctx, readVersion); err != nil || version == schemaVersion {
		return err
	}
	return sqlstore.WithoutGateways(ctx, func(check func(sqlstore.Conn) error) error {
		if err := whileBusy(ctx, c.beginWrite); err != nil {
			return err
		}
		defer c.rollback()
		if err := readVersion(); err != nil || version == schemaVersion {
			return err // another process was first
		} else if err := check(&tx{conn: c}); err != nil {
			return err
		}
		script := fmt.Sprintf("PRAGMA user_version = %d", schemaVersion)
		if versionOfTables(c) < schemaVersion { // a dump may have been given the wrong mark
			script = toVersion2 + script
		}
		if err := c.script(script); err != nil {
			return fmt.Errorf("migrate it to schema version %d: %w", schemaVersion, err)
		}
		return c.commit()
	})
}
