package postgres

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func (*database) OverrideIDs() string { return "OVERRIDING SYSTEM VALUE" }

func (*database) CheckChunk(sqlstore.Conn, filetree.Hash, func(sqlstore.Finding)) {}

func (*database) CheckSchema(c sqlstore.Conn, report func(sqlstore.Finding)) error {
	relations, err := sqlstore.Column[string](c, `SELECT relname::text::bytea FROM pg_class WHERE relnamespace = 'fabricfs'::regnamespace
		UNION ALL SELECT (table_name || '.' || column_name || ' ' || udt_name)::bytea FROM information_schema.columns WHERE table_schema = 'fabricfs'`)
	if err != nil {
		return err
	}
	var (
		creation = regexp.MustCompile(`CREATE (TABLE|INDEX|SEQUENCE) (?:IF NOT EXISTS )?(\w+)([^;]*);`)
		column   = regexp.MustCompile(`(\w+) +(bigint|bytea|timestamptz)`)
	)
	for _, match := range creation.FindAllStringSubmatch(schema+addedTables, -1) {
		kind, name, body := strings.ToLower(match[1]), match[2], match[3]
		if !slices.Contains(relations, name) {
			f := sqlstore.Found(fmt.Sprintf("the %s %s is missing", kind, name), "create it again", "CREATE "+kind+" IF NOT EXISTS "+name+body)
			f.Fatal = kind != "index"
			report(f)
			continue
		}
		for _, c := range column.FindAllStringSubmatch(body, -1) {
			if !slices.Contains(relations, name+"."+c[1]+" "+strings.Replace(c[2], "bigint", "int8", 1)) {
				report(sqlstore.Finding{Damage: fabric.Damage{Problem: fmt.Sprintf("the column %s.%s is missing or altered", name, c[1])}, Fatal: true})
			}
		}
		if strings.Contains(body, "PRIMARY KEY") && !slices.Contains(relations, name+"_pkey") {
			report(sqlstore.Finding{Damage: fabric.Damage{Problem: fmt.Sprintf("the table %s has lost its primary key", name)}, Fatal: true})
		}
	}
	return nil
}

// skipTo sets a sequence, unless it is further already.
func skipTo(sequence, value string) string {
	return fmt.Sprintf("SELECT setval('%[1]s', %[2]s) FROM %[1]s WHERE last_value - (NOT is_called)::int < %[2]s", sequence, value)
}

func (t *tx) SkipTo(position fabric.Seq) error {
	return t.Run(skipTo("positions", "CAST(?1 AS BIGINT)"), int64(position))
}

// CheckStorage finds the sequences that are behind their tables, as after a copy of the tables alone.
func (*database) CheckStorage(c sqlstore.Conn, _ bool, report func(sqlstore.Finding)) error {
	for _, s := range []struct{ name, highest string }{{"positions", "(SELECT max(seq) FROM changes)"}, {"layers_id_seq", "(SELECT max(id) FROM layers)"}} {
		behind, err := sqlstore.Column[int64](c, fmt.Sprintf("SELECT 1 FROM %s WHERE last_value - (NOT is_called)::int < %s", s.name, s.highest))
		if err != nil {
			return err
		} else if len(behind) > 0 {
			report(sqlstore.Found("the sequence "+s.name+" is behind its table, so writes fail", "move it on", skipTo(s.name, s.highest)))
		}
	}
	return nil
}
