package postgres

import "fmt"

// A standby that is promoted may lack the last commits, and would give their
// positions and inode numbers out again, to other changes and other files. The
// promotion starts a new timeline. The first connection that sees one therefore
// makes all numbers jump, before anyone writes, and puts the feed's floor past the
// jump. Every mount then drops its caches, and a file that was lost is stale.
//
// A server that cannot name its timeline, or a role that cannot write, is left alone.
const followTimeline = `DO $$
DECLARE
	current bigint;
	jump bigint;
BEGIN
	IF pg_is_in_recovery() OR to_regclass('fabricfs.timeline') IS NULL THEN RETURN; END IF;
	current := ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint;
	IF EXISTS (SELECT FROM timeline WHERE number = current) THEN RETURN; END IF;
	PERFORM pg_advisory_xact_lock(%d), set_config('synchronous_commit', 'local', true);
	SELECT abs(current - number) << 32 INTO jump FROM timeline;
	DELETE FROM timeline;
	INSERT INTO timeline VALUES (current);
	IF coalesce(jump, 0) = 0 THEN RETURN; END IF;
	UPDATE inos SET last = last + jump;
	PERFORM setval('layers_id_seq', nextval('layers_id_seq') + (jump >> 16));
	UPDATE feed SET floor = setval('positions', nextval('positions') + jump);
	INSERT INTO changes SELECT floor, '\x00000000000000000000000000000000', 0, 'hidden', '', '', '', 0, 0, floor, NULL FROM feed;
EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR read_only_sql_transaction OR undefined_table THEN
END $$`

func timelineStatement() string { return fmt.Sprintf(followTimeline, lockKey("")) }
