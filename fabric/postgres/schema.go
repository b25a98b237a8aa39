package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/fabricfs/fabricfs/fabric"
)

const schemaVersion = 2

// Names are bytea: they may hold NUL, and must sort by their bytes. Package
// sqlstore gives the tables their meaning.
const schema = `
CREATE TABLE version (number bigint NOT NULL);

CREATE TABLE spaces (layer bigint, name bytea, did bytea NOT NULL, PRIMARY KEY (layer, name));

CREATE TABLE pieces (
	layer     bigint,
	id        bytea,
	space     bytea NOT NULL,
	name      bytea NOT NULL,
	title     bytea NOT NULL,
	summary   bytea NOT NULL,
	pattern   bytea NOT NULL,
	modified  bigint NOT NULL,
	copied_at bigint,
	PRIMARY KEY (id, layer)
);
CREATE INDEX piece_names ON pieces (space, name, layer);
CREATE INDEX pieces_in_layers ON pieces (layer) WHERE layer != 0;

CREATE TABLE cells (
	layer        bigint,
	piece        bytea,
	name         bytea,
	version      bigint NOT NULL,
	snapshot_seq bigint NOT NULL,
	log_weight   bigint NOT NULL,
	PRIMARY KEY (layer, piece, name)
) WITH (fillfactor = 70);

CREATE TABLE snapshots (layer bigint, piece bytea, name bytea, times bytea NOT NULL, json bytea NOT NULL, PRIMARY KEY (layer, piece, name));

CREATE SEQUENCE positions;
CREATE TABLE changes (
	seq      bigint PRIMARY KEY,
	op       bytea NOT NULL,
	time     bigint NOT NULL,
	kind     bytea NOT NULL,
	space    bytea NOT NULL,
	piece    bytea NOT NULL,
	name     bytea NOT NULL,
	previous bigint NOT NULL,
	layer    bigint NOT NULL,
	last     bigint NOT NULL,
	patches  bytea,
	note     bytea
);

CREATE TABLE receipts (op bytea PRIMARY KEY, seq bigint);

CREATE TABLE feed (floor bigint NOT NULL);
INSERT INTO feed VALUES (0);

CREATE TABLE gateways (
	id       bytea PRIMARY KEY,
	host     bytea NOT NULL,
	mount    bytea NOT NULL,
	pid      bigint NOT NULL,
	joined   bigint NOT NULL,
	realtime bigint NOT NULL,
	until    bigint NOT NULL
) WITH (fillfactor = 50);

CREATE TABLE leader (holder bytea NOT NULL, term bigint NOT NULL, until bigint NOT NULL, timeout_ms bigint NOT NULL);
INSERT INTO leader VALUES ('', 0, 0, 10000);

CREATE TABLE layers (
	id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
	name     bytea NOT NULL UNIQUE,
	policy   bytea NOT NULL,
	created  bigint NOT NULL,
	modified bigint NOT NULL,
	author   bytea NOT NULL DEFAULT '',
	pinned   bigint NOT NULL DEFAULT 0,
	asked    bytea NOT NULL DEFAULT '',
	stack    bytea NOT NULL DEFAULT '',
	workspace bytea NOT NULL DEFAULT ''
);
CREATE TABLE layer_users (layer bigint, id bytea, until timestamptz NOT NULL, PRIMARY KEY (layer, id));

CREATE TABLE records (layer bigint, space bytea, key bytea, value bytea NOT NULL, PRIMARY KEY (layer, space, key));

CREATE TABLE inos (space bytea PRIMARY KEY, last bigint NOT NULL);

CREATE TABLE orphans (layer bigint, space bytea, ino bigint, until bigint NOT NULL, PRIMARY KEY (layer, space, ino));
CREATE INDEX expiry ON orphans (until);

CREATE TABLE chunks (hash bytea PRIMARY KEY, refs bigint NOT NULL, data bytea NOT NULL);
ALTER TABLE chunks ALTER data SET STORAGE EXTERNAL;
CREATE INDEX garbage ON chunks (hash) WHERE refs = 0;
`

func (d *database) prepareSchema(ctx context.Context) error {
	if err := d.createSchema(ctx); err != nil {
		return err
	}
	return d.migrate(ctx)
}

// createSchema takes a lock only if there is something to create. The lock is
// the session's, so that the transaction begins after another's has ended.
func (d *database) createSchema(ctx context.Context) error {
	conn, err := d.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	if empty, err := checkSchema(ctx, conn.Conn()); err != nil || !empty {
		return err
	}
	defer conn.Conn().Close(ctx) //nolint:errcheck // it lifts the lock in any case
	if _, err := conn.Exec(ctx, "SELECT pg_advisory_lock($1)", lockKey("schema")); err != nil {
		return err
	}
	if empty, err := checkSchema(ctx, conn.Conn()); err != nil || !empty {
		return err // another gateway was first
	}
	home := fabric.NewSpace(fabric.HomeSpace)
	// An administrator may have made the schema, for a role that could not.
	_, err = conn.Exec(ctx, `DO $$ BEGIN IF to_regnamespace('fabricfs') IS NULL THEN CREATE SCHEMA fabricfs; END IF; END $$;`+schema+addedTables+
		fmt.Sprintf("INSERT INTO version VALUES (%d); INSERT INTO spaces VALUES (0, '%s', '%s');", schemaVersion, home.Name, home.DID)+timelineStatement())
	if err != nil {
		return fmt.Errorf("create the schema fabricfs: %w; the role needs CREATE on the database, or to own that schema", err)
	}
	return nil
}

func checkSchema(ctx context.Context, conn *pgx.Conn) (empty bool, err error) {
	var tables, ours, version int
	if err := conn.QueryRow(ctx, `SELECT count(*), count(*) FILTER (WHERE tablename IN ('version', 'snapshots', 'layer_users'))
		FROM pg_tables WHERE schemaname = 'fabricfs'`).Scan(&tables, &ours); err != nil || tables == 0 {
		return err == nil, err
	}
	if ours < 2 {
		return false, errors.New("its schema fabricfs belongs to another program; choose another database")
	}
	if err := conn.QueryRow(ctx, "SELECT number FROM fabricfs.version").Scan(&version); err != nil {
		return false, fmt.Errorf("its schema version cannot be read: %w; restore the table fabricfs.version, which has it as its one row", err)
	}
	if version > schemaVersion {
		return false, fmt.Errorf("it has schema version %d, newer than version %d that this fabricfs reads; upgrade fabricfs", version, schemaVersion)
	}
	return false, nil
}
