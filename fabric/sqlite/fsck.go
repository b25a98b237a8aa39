package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func (*database) OverrideIDs() string { return "" }

// definition is a row of sqlite_schema.
type definition struct{ kind, text string }

const selectDefinitions = "SELECT name, type, sql FROM sqlite_schema WHERE sql IS NOT NULL AND name NOT LIKE 'sqlite%'"

func definitions(c *conn) (map[string]definition, error) {
	all := map[string]definition{}
	return all, c.each(func(rows *sql.Rows) error {
		var (
			name string
			d    definition
		)
		err := rows.Scan(&name, &d.kind, &d.text)
		all[name] = d
		return err
	}, selectDefinitions)
}

// newDefinitions returns those of a new store.
func newDefinitions() (_ map[string]definition, err error) {
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	c, err := openConn(context.Background(), db)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	if err := c.script(schema + toVersion2); err != nil {
		return nil, err
	}
	return definitions(c)
}

func (*database) CheckSchema(in sqlstore.Conn, report func(sqlstore.Finding)) error {
	t, _ := in.(*tx)
	wanted, err := newDefinitions()
	found, failure := definitions(t.conn)
	if err = errors.Join(err, failure); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		switch d := wanted[name]; {
		case found[name].text == "" && (d.kind == "table" || !hasNoTable(d, wanted, found)):
			f := sqlstore.Found(fmt.Sprintf("the %s %s is missing", d.kind, name), "create it again", strings.Replace(d.text, " "+name, " IF NOT EXISTS "+name, 1))
			f.Fatal = d.kind == "table"
			report(f)
		case found[name].text != "" && !slices.Equal(strings.Fields(found[name].text), strings.Fields(d.text)):
			report(sqlstore.Finding{Damage: fabric.Damage{Problem: fmt.Sprintf("the %s %s has been altered", d.kind, name)}, Fatal: true})
		}
	}
	return nil
}

func hasNoTable(index definition, wanted, found map[string]definition) bool {
	for name := range wanted {
		if strings.Contains(index.text, " ON "+name+" ") && found[name].text == "" {
			return true
		}
	}
	return false
}

func (s *database) CheckStorage(c sqlstore.Conn, thorough bool, report func(sqlstore.Finding)) error {
	if thorough {
		if sound := checkPages(c, report); !sound {
			return nil
		}
	}
	slots, err := sqlstore.Column[int64](c, "SELECT slots FROM chunk_file")
	if err != nil {
		return err
	}
	info, missing := os.Stat(s.chunks.path)
	switch {
	case len(slots) != 1:
		f := sqlstore.Finding{Damage: fabric.Damage{Problem: "the record of the chunk file is lost", Repair: "derive it from " + s.chunks.path}, Mend: s.restoreChunkFile, Fatal: true}
		report(f)
		return nil
	case missing != nil && slots[0] > 0:
		report(sqlstore.Finding{Damage: fabric.Damage{Problem: s.chunks.errMissing().Error()}})
		return nil
	case missing == nil:
		ends, err := sqlstore.Column[int64](c, lastChunkEnd(thorough), smallChunk)
		if err != nil {
			return err
		} else if len(ends) > 0 && ends[0] > info.Size() {
			report(sqlstore.Finding{Damage: fabric.Damage{Problem: s.chunks.path + " has been cut short"}})
		}
	}
	if !thorough {
		return nil
	}
	return cmp.Or(s.checkSlots(c, slots[0], report), checkSmallChunks(c, report))
}

// checkPages has SQLite check its own structures. It can rebuild an index, but not a table.
func checkPages(c sqlstore.Conn, report func(sqlstore.Finding)) (sound bool) {
	lines, err := sqlstore.Column[string](c, "PRAGMA integrity_check(20)")
	if err != nil {
		lines = append(lines, err.Error())
	} else if slices.Equal(lines, []string{"ok"}) {
		return true
	}
	problem := "the database's pages are damaged: " + strings.Join(strings.Fields(lines[0]), " ")
	f := sqlstore.Finding{Damage: fabric.Damage{Problem: problem}}
	if !slices.ContainsFunc(lines, func(line string) bool { return !strings.Contains(line, " index ") }) {
		f = sqlstore.Found(problem, "rebuild the indexes", "REINDEX")
	}
	f.Fatal = true
	report(f)
	return false
}
