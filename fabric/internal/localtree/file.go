package localtree

import (
	"cmp"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/posixacl"
)

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// readFile is for all but a directory. It finds the file's type before it opens that, since a device may act on an open.
func (w *walk) readFile(d *directory, name string) (merkle.Entry, stamp, error) {
	fd, err := unix.Openat(d.fd, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return merkle.Entry{}, 0, err
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return merkle.Entry{}, 0, err
	}
	at := w.child(d, name)
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		return merkle.Entry{}, 0, unix.ENOENT
	case unix.S_IFREG:
		return w.readRegular(fd, at, w.graph.Child(d.before.Children, name))
	}
	if w.isWhiteout(&stat) {
		return merkle.Entry{}, 0, nil
	}
	n, _, err := w.describe(fd, &stat, pathXattrs)
	if err == nil && stat.Mode&unix.S_IFMT == unix.S_IFLNK {
		target := make([]byte, unix.PathMax)
		size, failure := unix.Readlinkat(fd, "", target)
		n.Target, n.Size, err = string(target[:max(size, 0)]), int64(size), failure
	}
	w.setOwner(n, at.lower)
	return merkle.NewEntry(name, n, merkle.Ref{}), w.stampOf(&stat), err
}

func (w *walk) readRegular(pathFD int, at place, earlier merkle.Entry) (merkle.Entry, stamp, error) {
	fd, err := unix.Open(procPath(pathFD), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) {
		err = errors.New("/proc is not mounted")
	}
	if err != nil {
		return merkle.Entry{}, 0, err
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	var before, after unix.Stat_t
	probe := error(nil)
	if w.Marks != "" {
		probe = probeWriters(fd)
	} else {
		earlier = merkle.Entry{} // so that put heals a damaged chunk
	}
	if err := unix.Fstat(fd, &before); err != nil {
		return merkle.Entry{}, 0, err
	}
	n, _, err := w.describe(fd, &before, openXattrs)
	content := w.graph.NewContent(earlier)
	if n.Size = before.Size; n.Size > fabric.MaxFileSize {
		err = errNotStored("more than 8 PiB in a file")
	}
	if err == nil {
		err = cmp.Or(w.readChunks(fd, &before, content), unix.Fstat(fd, &after))
	}
	n.Stored = content.Stored
	w.setOwner(n, at.lower)
	own, torn := w.stampOf(&before), errors.Is(probe, unix.EAGAIN) || rawStamp(&before) != rawStamp(&after)
	if torn {
		w.Writing = append(w.Writing, at.path)
	}
	if torn || probe != nil {
		own = 0
	}
	return merkle.NewEntry(at.name, n, content.Finish()), own, err
}

// probeWriters is EAGAIN if anybody has the file open for writing. A write that is under way, or one
// to a mapped page that is dirty already, changes no time; only this shows that there may be some.
func probeWriters(fd int) error {
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		return err
	}
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK)
	return err
}

// readChunks skips the holes that the filesystem knows of.
func (w *walk) readChunks(fd int, stat *unix.Stat_t, content *merkle.Content) error {
	sparse := stat.Size > filetree.ChunkSize && stat.Blocks*512 < stat.Size
	for offset := int64(0); offset < stat.Size; offset += filetree.ChunkSize {
		if sparse {
			next, err := unix.Seek(fd, offset, unix.SEEK_DATA)
			if errors.Is(err, unix.ENXIO) || err == nil && next >= stat.Size {
				break
			} else if err == nil {
				offset = next / filetree.ChunkSize * filetree.ChunkSize
			}
		}
		data, err := readFull(fd, make([]byte, min(stat.Size-offset, filetree.ChunkSize)), offset)
		if err = cmp.Or(err, w.ctx.Err()); err != nil || w.graph.Err() != nil {
			return err
		}
		w.count(0, int64(len(data)))
		content.Add(offset/filetree.ChunkSize, data)
	}
	return nil
}

// readFull returns less if the file ends.
func readFull(fd int, buffer []byte, offset int64) ([]byte, error) {
	for filled := 0; ; {
		n, err := unix.Pread(fd, buffer[filled:], offset+int64(filled))
		if errors.Is(err, unix.EINTR) {
			continue
		} else if filled += max(n, 0); n <= 0 || filled == len(buffer) {
			return buffer[:filled], err
		}
	}
}

// xattrAccess says whether a descriptor is open, or has O_PATH and so cannot be asked for attributes itself.
type xattrAccess bool

const (
	openXattrs xattrAccess = true
	pathXattrs xattrAccess = false
)

// read returns an attribute's value or, for no name, the list of names.
func (access xattrAccess) read(fd int, name string) (string, error) {
	call := func(into []byte) (int, error) {
		switch {
		case access == openXattrs && name == "":
			return unix.Flistxattr(fd, into)
		case access == openXattrs:
			return unix.Fgetxattr(fd, name, into)
		case name == "":
			return unix.Listxattr(procPath(fd), into)
		}
		return unix.Getxattr(procPath(fd), name, into)
	}
	for {
		size, err := call(nil)
		if size <= 0 {
			return "", err
		}
		value := make([]byte, size)
		if size, err = call(value); !errors.Is(err, unix.ERANGE) {
			return string(value[:max(size, 0)]), err
		}
	}
}

// describe returns all of a file but its size, content and target.
func (w *walk) describe(fd int, stat *unix.Stat_t, access xattrAccess) (n *fabric.Inode, m marks, err error) {
	n = &fabric.Inode{Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid, Device: uint32(stat.Rdev), Modified: time.Unix(stat.Mtim.Unix())}
	if stat.Rdev > math.MaxUint32 {
		return n, m, errNotStored("such a device number")
	}
	list, err := access.read(fd, "")
	if errors.Is(err, unix.EOPNOTSUPP) {
		return n, m, nil
	}
	total := 0
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == 0 }) {
		mark, isMark := strings.CutPrefix(name, cmp.Or(w.Marks, "\x00"))
		if !isMark && !w.keeps(name) {
			continue
		}
		value, failure := access.read(fd, name)
		// The overlay stores an attribute that looks like one of its own with "overlay." doubled.
		own, isEscaped := strings.CutPrefix(mark, "overlay.")
		switch {
		case errors.Is(failure, unix.ENODATA):
		case failure != nil:
			return n, m, failure
		case isMark && mark == "opaque":
			m.opaque = value == "y"
		case isMark && mark == "redirect":
			m.redirect = value
		case !isMark || isEscaped && w.keeps(name):
			if isMark {
				name = w.Marks + own
			}
			n.Xattrs, total = append(n.Xattrs, fabric.Xattr{Name: name, Value: value}), total+len(name)+1+len(value)
		}
	}
	if total > fabric.MaxXattrs {
		err = errNotStored("more than 128 KiB of attributes on a file")
	}
	return n, m, err
}

// keeps is true of the attributes that files/ holds. Only root may copy capabilities.
func (w *walk) keeps(name string) bool {
	return strings.HasPrefix(name, "user.") || name == posixacl.Access || name == posixacl.Default ||
		name == fabric.CapabilityXattr && (w.UID == 0 || w.Marks != "")
}
