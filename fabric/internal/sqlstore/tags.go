package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// isNewest holds for the row of the table t that says what a tag names now.
	isNewest = "removed = 0 AND move = (SELECT max(move) FROM tags WHERE name = t.name)"
	// minPrefix is the fewest digits that name a digest.
	minPrefix = 4
)

// checkTag leaves + and ~ to refs, and has each part between slashes be a file name.
func checkTag(tag string) error {
	allowed := func(r rune) bool {
		return unicode.In(r, unicode.L, unicode.M, unicode.N) || strings.ContainsRune("._-:@=/", r)
	}
	valid := len(tag) <= fabric.MaxFileName && strings.TrimFunc(tag, allowed) == ""
	for part := range strings.SplitSeq(tag, "/") {
		valid = valid && part != "" && part[0] != '.' && part[0] != '-'
	}
	if new(fabric.Digest).UnmarshalText([]byte(tag)) == nil {
		return fmt.Errorf("%w: %s cannot be a tag, since it would pass for a digest", fabric.ErrInvalid, tag)
	} else if !valid {
		return fmt.Errorf("%w: %q cannot be a tag; use up to 255 letters, digits and ._-:@=, in parts between slashes that start with no dot or dash", fabric.ErrInvalid, tag)
	}
	return nil
}

func (c conn) moves(tag string) (moves []fabric.TagMove, err error) {
	err = c.Each(func(row Row) error {
		var (
			m           = fabric.TagMove{Ref: fmt.Sprintf("%s~%d", tag, len(moves))}
			digest      []byte
			at, removed int64
			message     []byte
		)
		err := row.Scan(&digest, &m.Space, &at, &m.Name, &m.Host, &m.UID, &removed, &message)
		m.Digest, m.Time, m.Removed, m.Message = fabric.Digest(hashOf(digest)), time.Unix(0, at), removed != 0, string(message)
		moves = append(moves, m)
		return err
	}, `SELECT digest, space, time, author, host, uid, removed, (SELECT message FROM space_snapshots AS s WHERE s.digest = t.digest AND s.space = t.space)
		FROM tags AS t WHERE name = ? ORDER BY move DESC`, tag)
	return moves, err
}

// TagHistory implements fabric.Snapshots.
func (s *Store) TagHistory(ctx context.Context, tag string) (moves []fabric.TagMove, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		if moves, err = c.moves(tag); err == nil && len(moves) == 0 {
			err = fmt.Errorf("tag %s %w", tag, fabric.ErrNotFound)
		}
		return err
	})
	return moves, err
}

// MoveTag implements fabric.Snapshots.
func (s *Store) MoveTag(ctx context.Context, ref, tag string, by fabric.Author) error {
	return s.write(ctx, func(c conn) error {
		c.Lock(objectsLock)
		found, err := c.findSnapshot("", ref)
		if err != nil {
			return err
		}
		return c.moveTag(tag, found, by)
	})
}

func (c conn) moveTag(tag string, to fabric.Snapshot, by fabric.Author) error {
	if err := checkTag(tag); err != nil || slices.Contains(to.Tags, tag) {
		return err
	}
	// In .snapshots, a tag's slashes make directories.
	clashes, err := Column[string](c, "SELECT name FROM tags AS t WHERE name > ? AND name < ? AND "+isNewest, tag+"/", tag+"0")
	for above := path.Dir(tag); above != "." && err == nil && len(clashes) == 0; above = path.Dir(above) {
		clashes, err = Column[string](c, "SELECT name FROM tags AS t WHERE name = ? AND "+isNewest, above)
	}
	now, failure := c.Now()
	if err = cmp.Or(err, failure); err != nil {
		return err
	} else if len(clashes) > 0 {
		return fmt.Errorf("the tag %s %w, so there cannot be a tag %s too: one would be the other's directory", clashes[0], fabric.ErrExists, tag)
	}
	return c.Run("INSERT INTO tags VALUES (?1, (SELECT coalesce(max(move), 0) + 1 FROM tags WHERE name = ?1), ?2, ?3, ?4, ?5, ?6, ?7, 0)",
		tag, to.Digest[:], to.Space, now.UnixNano(), by.Name, by.Host, int64(by.UID))
}

// removeMoves keeps their rows, so that TAG~N names no other snapshot than before, until a tag has no others.
func (c conn) removeMoves(condition string, args ...any) error {
	tags, err := Column[string](c, "UPDATE tags SET removed = 1 WHERE "+condition+" RETURNING name", args...)
	return applyAll(err, tags, func(tag string) error {
		return c.Run("DELETE FROM tags WHERE name = ?1 AND NOT EXISTS (SELECT 1 FROM tags WHERE name = ?1 AND removed = 0)", tag)
	})
}

// FindSnapshot implements fabric.Snapshots.
func (s *Store) FindSnapshot(ctx context.Context, space, ref string) (found fabric.Snapshot, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		found, err = c.findSnapshot(space, ref)
		return err
	})
	return found, err
}

// findSnapshot takes a ref for a tag before it takes it for a prefix.
func (c conn) findSnapshot(space, ref string) (none fabric.Snapshot, err error) {
	tag, number, goesBack := strings.Cut(ref, "~")
	back, invalid := strconv.ParseUint(number, 10, 31)
	if goesBack && invalid != nil {
		return none, fmt.Errorf("%w: %q is no ref; after the ~ comes a number of moves, as in %s~1", fabric.ErrInvalid, ref, tag)
	}
	switch moves, err := c.moves(tag); {
	case err != nil:
		return none, err
	case len(moves) == 0:
		return c.findByPrefix(space, ref)
	case int(back) >= len(moves):
		return none, fmt.Errorf("snapshot %s %w: the tag's history goes back to %s", ref, fabric.ErrNotFound, moves[len(moves)-1].Ref)
	case moves[back].Removed:
		return none, fmt.Errorf("snapshot %s %w: it has been removed", ref, fabric.ErrNotFound)
	default:
		return c.snapshotAt(moves[back].Digest, cmp.Or(space, moves[back].Space))
	}
}

func (c conn) findByPrefix(space, prefix string) (none fabric.Snapshot, err error) {
	var low, high fabric.Digest
	padded := func(digit string) []byte {
		return []byte(prefix + strings.Repeat(digit, max(2*len(low)-len(prefix), 0)))
	}
	var found []fabric.Snapshot
	if len(prefix) >= minPrefix && low.UnmarshalText(padded("0")) == nil && high.UnmarshalText(padded("f")) == nil {
		found, err = c.selectSnapshots("WHERE digest >= ?1 AND digest <= ?2 AND (space = ?3 OR length(?3) = 0)", low[:], high[:], space)
	}
	switch {
	case err != nil:
		return none, err
	case len(found) == 0:
		return none, fmt.Errorf("snapshot %s %w", prefix, fabric.ErrNotFound)
	case slices.ContainsFunc(found, func(s fabric.Snapshot) bool { return s.Digest != found[0].Digest }):
		return none, fmt.Errorf("%w: %s is ambiguous: several snapshots start with it; give more digits", fabric.ErrInvalid, prefix)
	}
	return found[0], nil
}
