package postgres

import (
	"context"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// addedColumns and addedTables lead from version 1 to 2, and rewrite no row.
const addedColumns = `
ALTER TABLE changes ADD note bytea;
ALTER TABLE layers ADD author bytea NOT NULL DEFAULT '', ADD pinned bigint NOT NULL DEFAULT 0,
	ADD asked bytea NOT NULL DEFAULT '', ADD stack bytea NOT NULL DEFAULT '', ADD workspace bytea NOT NULL DEFAULT '';
`

const addedTables = `
CREATE TABLE IF NOT EXISTS timeline (number bigint NOT NULL);

CREATE TABLE IF NOT EXISTS claims (
	file    bytea,
	layer   bigint,
	gateway bytea,
	session bigint NOT NULL,
	lease   bigint NOT NULL,
	wanted  bigint NOT NULL,
	locks   bytea NOT NULL,
	PRIMARY KEY (file, layer, gateway)
) WITH (fillfactor = 50);
CREATE INDEX IF NOT EXISTS claims_of_gateways ON claims (gateway);

CREATE TABLE history (total bigint PRIMARY KEY, data bytea NOT NULL);

CREATE TABLE objects (hash bytea PRIMARY KEY, refs bigint NOT NULL, state bigint NOT NULL, until bigint NOT NULL) WITH (fillfactor = 80);
CREATE INDEX garbage_objects ON objects (until) WHERE refs = 0;

CREATE TABLE object_data (hash bytea PRIMARY KEY, data bytea NOT NULL);

CREATE TABLE space_snapshots (
	digest       bytea,
	space        bytea,
	created      bigint NOT NULL,
	author       bytea NOT NULL,
	host         bytea NOT NULL,
	uid          bigint NOT NULL,
	message      bytea NOT NULL,
	changes_only bigint NOT NULL,
	automatic    bigint NOT NULL,
	fetching     bigint NOT NULL,
	PRIMARY KEY (digest, space)
);

CREATE TABLE tags (
	name    bytea,
	move    bigint,
	digest  bytea NOT NULL,
	space   bytea NOT NULL,
	time    bigint NOT NULL,
	author  bytea NOT NULL,
	host    bytea NOT NULL,
	uid     bigint NOT NULL,
	removed bigint NOT NULL,
	PRIMARY KEY (name, move)
);
CREATE INDEX tagged ON tags (digest);

CREATE TABLE space_roots (
	space     bytea PRIMARY KEY,
	root      bytea NOT NULL,
	position  bigint NOT NULL,
	backlog   bytea NOT NULL,
	used      bigint NOT NULL,
	refreshed bigint NOT NULL
);

CREATE TABLE layer_roots (layer bigint, space bytea, role bigint, root bytea NOT NULL, PRIMARY KEY (layer, space, role));

CREATE TABLE schedules (space bytea PRIMARY KEY, every bigint NOT NULL, keep bigint NOT NULL, next bigint NOT NULL);

CREATE TABLE commands (
	gateway  bytea,
	id       bytea,
	host     bytea NOT NULL,
	mount    bytea NOT NULL,
	command  bytea NOT NULL,
	until    bigint NOT NULL,
	answered bigint NOT NULL,
	checked  bigint NOT NULL,
	repaired bigint NOT NULL,
	error    bytea NOT NULL,
	PRIMARY KEY (gateway, id)
);

CREATE TABLE volumes (space bytea PRIMARY KEY, from_snapshot bytea NOT NULL, from_space bytea NOT NULL);

CREATE TABLE quotas (
	space       bytea,
	layer       bytea,
	stripe      bigint,
	max_bytes   bigint NOT NULL,
	max_inodes  bigint NOT NULL,
	free_bytes  bigint NOT NULL,
	free_inodes bigint NOT NULL,
	exceeded    bigint NOT NULL,
	pending     bigint NOT NULL,
	PRIMARY KEY (space, layer, stripe)
) WITH (fillfactor = 30);

CREATE TABLE buckets (
	id       bytea PRIMARY KEY,
	url      bytea NOT NULL,
	home     bytea NOT NULL,
	state    bigint NOT NULL,
	epoch    bigint NOT NULL,
	previous bigint NOT NULL,
	keep     bigint NOT NULL,
	swept    bigint NOT NULL,
	cursor   bytea NOT NULL
);

CREATE TABLE packs (name bytea PRIMARY KEY, bucket bytea NOT NULL, bytes bigint NOT NULL, live bigint NOT NULL, changed bigint NOT NULL);
CREATE INDEX packs_by_use ON packs (bucket, live, changed);
CREATE INDEX sparse_packs ON packs (name) WHERE live > 0 AND live * 2 < bytes;

CREATE TABLE packed_chunks (
	hash     bytea PRIMARY KEY,
	pack     bytea NOT NULL,
	start    bigint NOT NULL,
	length   bigint NOT NULL,
	size     bigint NOT NULL,
	checksum bigint NOT NULL
);
CREATE INDEX pack_contents ON packed_chunks (pack);

CREATE TABLE loose_chunks (hash bytea PRIMARY KEY, size bigint NOT NULL, added bigint NOT NULL);
CREATE INDEX loose_order ON loose_chunks (added);
`

// migrate takes one transaction, so a store is of one version or the other whenever the process ends.
func (d *database) migrate(ctx context.Context) error {
	var version int
	if err := d.pool.QueryRow(ctx, "SELECT number FROM fabricfs.version").Scan(&version); err != nil || version == schemaVersion {
		return err
	}
	err := sqlstore.WithoutGateways(ctx, func(check func(sqlstore.Conn) error) error {
		_, err := d.inTransaction(ctx, "BEGIN", func(t *tx) error {
			// The lock keeps a gateway from joining between the check and the commit.
			t.queue("LOCK TABLE gateways IN EXCLUSIVE MODE")
			versions, err := sqlstore.Column[int](t, "SELECT number FROM version")
			if err != nil || slices.Contains(versions, schemaVersion) {
				return err // another process was first
			} else if err := check(t); err != nil {
				return err
			}
			_, err = t.conn.Exec(ctx, addedColumns+addedTables+fmt.Sprintf("UPDATE version SET number = %d;", schemaVersion)+timelineStatement()+"; COMMIT")
			return err
		})
		return err
	})
	if refusal := statementError(err); refusal != nil && refusal.Code == noPrivilege {
		return fmt.Errorf("migrate it to schema version %d: %w; open it once as the role that owns the schema fabricfs", schemaVersion, err)
	}
	return err
}
