package promises

import (
	"fmt"
	"path"

	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// Copy is a file that materialize has written. It is its user's to change, and
// stands in for the provider only while its inode and times are as they were.
type Copy struct {
	Path              string
	Inode             uint64
	Changed, Modified int64
}

// weight is an upper bound on what the copy takes in the ledger.
func (c Copy) weight() int { return 2 * (64 + len(c.Path)) }

func (s *Machine) keep(m *promisewire.Keep) error {
	p := s.live(m.Promise)
	if p == nil {
		return promisewire.ErrUnknown
	}
	for _, told := range m.Copies {
		c := Copy{Path: told.At, Inode: told.Inode, Changed: told.Changed, Modified: told.Modified}
		switch place, found := p.tree.Find(told.Path); {
		case !found || p.tree.Node(place).Size == 0 || !path.IsAbs(c.Path) || len(c.Path) > promisewire.MaxPath:
			return fmt.Errorf("%w: %.200q cannot have that copy", promisewire.ErrInvalid, told.Path)
		case s.stored+c.weight() > maxStored:
			return promisewire.ErrLimit
		default:
			s.forgetCopy(p, place)
			s.addCopy(p, place, c)
			s.Emit(SaveCopy{File: File{p.Number, place}, Copy: c})
		}
	}
	return nil
}

func (s *Machine) addCopy(p *promise, place uint32, c Copy) {
	if p.copies == nil {
		p.copies = map[uint32]Copy{}
	}
	p.copies[place], p.copiedBytes = c, p.copiedBytes+p.tree.Node(place).Size
	s.stored, s.listChanged = s.stored+c.weight(), true
}

func (s *Machine) forgetCopy(p *promise, place uint32) {
	if c, has := p.copies[place]; has {
		delete(p.copies, place)
		p.copiedBytes -= p.tree.Node(place).Size
		s.stored, s.listChanged = s.stored-c.weight(), true
		s.Emit(SaveCopy{File: File{p.Number, place}})
	}
}
