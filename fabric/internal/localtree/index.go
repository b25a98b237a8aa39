package localtree

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"hash/crc32"
	"hash/fnv"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// Index has what a reading found in each directory, so that the next takes only what has changed.
type Index map[fileID]*indexedDir

// fileID stays when a directory is renamed. If another gets it, the stamps still tell.
type fileID struct{ Device, Inode uint64 }

func idOf(stat *unix.Stat_t) fileID { return fileID{stat.Dev, stat.Ino} }

// indexedDir says that some names, over the entries Lower, gave the entries Children.
type indexedDir struct {
	Lower    merkle.Hash
	Children merkle.Ref
	// Listed is the directory's own stamp. While that matches, it has just these names.
	Listed stamp
	Names  indexedNames
}

// indexedNames are sorted.
type indexedNames []indexedName

// GobEncode implements gob.GobEncoder, since gob's own form takes a tenth of a checkpoint's time.
func (names indexedNames) GobEncode() (data []byte, _ error) {
	for _, n := range names {
		data = append(append(binary.LittleEndian.AppendUint64(data, uint64(n.Stamp)), n.Name...), 0)
	}
	return data, nil
}

// GobDecode implements gob.GobDecoder.
func (names *indexedNames) GobDecode(data []byte) error {
	const stampSize = 8
	text := string(data)
	for at := 0; at < len(text); {
		name, _, ends := strings.Cut(text[min(at+stampSize, len(text)):], "\x00")
		if !ends {
			return io.ErrUnexpectedEOF
		}
		*names = append(*names, indexedName{name, stamp(binary.LittleEndian.Uint64(data[at:]))})
		at += stampSize + len(name) + 1
	}
	return nil
}

type indexedName struct {
	Name  string
	Stamp stamp
}

func (x Index) take(id fileID) *indexedDir {
	d := x[id]
	delete(x, id)
	return d
}

// find tries a likely place first.
func (d *indexedDir) find(name string, likely int) (stamp, bool) {
	if likely < len(d.Names) && d.Names[likely].Name == name {
		return d.Names[likely].Stamp, true
	}
	i, found := slices.BinarySearchFunc(d.Names, name, func(n indexedName, name string) int { return strings.Compare(n.Name, name) })
	if !found {
		return 0, false
	}
	return d.Names[i].Stamp, true
}

// stamp is a hash of a file's status. Zero is that of a file which may change without that showing.
type stamp uint64

func (s stamp) matches(other stamp) bool { return s != 0 && s == other }

func (w *walk) stampOf(stat *unix.Stat_t) stamp {
	if w.start.precedes(stat.Ctim) {
		return 0 // a further change within the clock's tick would leave that time
	}
	return rawStamp(stat)
}

func rawStamp(stat *unix.Stat_t) stamp {
	var status [7 * 8]byte
	for i, field := range [...]int64{int64(stat.Ino), int64(stat.Mode), stat.Size, stat.Ctim.Sec, stat.Ctim.Nsec, stat.Mtim.Sec, stat.Mtim.Nsec} {
		binary.LittleEndian.PutUint64(status[i*8:], uint64(field))
	}
	h := fnv.New64a()
	_, _ = h.Write(status[:]) // it cannot fail
	return stamp(h.Sum64() | 1)
}

// with returns the stamp of a directory that has some entries.
func (s stamp) with(children merkle.Hash) stamp {
	if s == 0 {
		return 0
	}
	return s ^ stamp(binary.LittleEndian.Uint64(children[:])&^1)
}

// instant is when a walk began.
type instant time.Time

// awaitTick returns now, once the coarse clock that dates files has passed that. Every later change is then dated later.
func awaitTick() instant {
	const longestTick = 10 * time.Millisecond
	now := time.Now()
	for coarse := new(unix.Timespec); ; time.Sleep(longestTick / 20) {
		late := time.Since(now) > 2*longestTick
		if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, coarse) == nil && coarse.Nano() > now.UnixNano() {
			return instant(now)
		} else if late {
			return instant(now.Add(-time.Second))
		}
	}
}

// precedes reports whether a change with this date may have come after the instant. Some filesystems count in steps of two seconds.
func (i instant) precedes(changed unix.Timespec) bool {
	if changed.Nsec == 0 {
		return changed.Sec+2 > time.Time(i).Unix()
	}
	return changed.Nano() > time.Time(i).UnixNano()
}

// savedIndex is the file's content. Its version is in the name of the second field.
type savedIndex struct {
	Root   merkle.Hash
	Index2 Index
}

// LoadIndex returns nil unless the file is whole, and was saved for the root.
func LoadIndex(path string, root merkle.Hash) Index {
	var saved savedIndex
	data, _ := os.ReadFile(path) // without it, all is read again
	end := len(data) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(data[:end]) != binary.LittleEndian.Uint32(data[end:]) ||
		gob.NewDecoder(bytes.NewReader(data[:end])).Decode(&saved) != nil || saved.Root != root {
		return nil
	}
	return saved.Index2
}

// Save ignores errors, such as a full disk: an index only saves time.
func (x Index) Save(path string, root merkle.Hash) {
	var data bytes.Buffer
	_ = os.Remove(path) // ext4 would sync a file that is truncated and written again
	if gob.NewEncoder(&data).Encode(savedIndex{root, x}) == nil {
		_ = os.WriteFile(path, binary.LittleEndian.AppendUint32(data.Bytes(), crc32.ChecksumIEEE(data.Bytes())), 0o600)
	}
}
