package scenarios_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
)

const failClosed = "metadata-incomplete"

// label gives values of the input of home/p an atom each, by JSON Pointer.
func (s *site) label(atoms map[string]string) *site {
	s.t.Helper()
	var members []fabric.Member
	for pointer, atom := range atoms {
		members = append(members, fabric.Member{Key: pointer, Value: parse(s.t, secrecy(atom))})
	}
	patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{"input"}, Value: fabric.NewObject(members...)}
	edit := fabric.Edit{Base: s.cell(fabric.Labels), Patches: []fabric.Patch{patch}}
	_, err := s.store.Commit(s.t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Edits: []fabric.Edit{edit}})
	require.NoError(s.t, err)
	return s
}

func secrecy(atom string) string { return `{"confidentiality":["` + atom + `"]}` }

func (s *site) cfcState() string { return filepath.Join(s.root, "cfc.json") }

func (s *site) cfcOptions(mode fusegw.CFCMode) fusegw.Options {
	return fusegw.Options{CFC: fusegw.CFC{Mode: mode, Annotations: true, WritebackXattrs: true, StatePath: s.cfcState()}}
}

func readXattr(path, name string) (string, error) {
	value := make([]byte, cfc.MaxAttribute)
	n, err := unix.Lgetxattr(path, name, value)
	return string(value[:max(n, 0)]), err
}

// cfc reads an attribute under the prefix that this user can read.
func (m *mount) cfc(path, attribute string) string {
	m.t.Helper()
	prefix := cfc.CompatPrefix
	if os.Getuid() == 0 {
		prefix = cfc.TrustedPrefix
	}
	value, err := readXattr(path, prefix+attribute)
	require.NoError(m.t, err, "%s of %s", attribute, path)
	return value
}

// atoms returns a file's content label, or a directory's namespace label, in short.
func (m *mount) atoms(path string) (atoms []string) {
	m.t.Helper()
	for _, atom := range parse(m.t, m.cfc(path, "metadataLabels")).At(fabric.Path{"size", "confidentiality"}).All() {
		atoms = append(atoms, cmp.Or(atom.Text(), cmp.Or(atom.Get("kind"), atom.Get("class"), atom).Text()))
	}
	return atoms
}

// intent is a prepare, to be set on a file or directory.
type intent struct {
	on, operation string
	// target is the members besides the ref.
	target string
	// atom is in every label, and extra is more members of the payload.
	atom, extra string
}

func (m *mount) payload(i intent) string {
	m.t.Helper()
	label := secrecy(cmp.Or(i.atom, "prepared"))
	labels := strings.ReplaceAll(`{"contentLabel":L,"namespaceLabel":L,"nameLabel":L,"existenceLabel":L,"linkTextLabel":L,`+
		`"targetIdentityLabel":L,"metadataLabels":{"mode":L}}`, ":L", ":"+label)
	ref := m.cfc(i.on, "ref")
	return fmt.Sprintf(`{"version":1,"operation":%q,"expectedGeneration":%s,"target":{"ref":%s%s},"labels":%s%s}`,
		i.operation, parse(m.t, ref).Get("generation"), ref, i.target, labels, i.extra)
}

func declare(path, prefix, payload string) error {
	return unix.Lsetxattr(path, prefix+cfc.PrepareAttribute, []byte(payload), 0)
}

func (m *mount) prepare(i intent) {
	m.t.Helper()
	require.NoError(m.t, declare(i.on, cfc.TrustedPrefix, m.payload(i)))
}

func (m *mount) records() (states []string) {
	m.t.Helper()
	for _, r := range m.status().CFC.Writeback.Records {
		states = append(states, r.Status)
	}
	return states
}

// overwrite writes a file that exists, with one open.
func overwrite(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Close())
}
