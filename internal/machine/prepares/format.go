package prepares

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
)

const fileVersion = 1

// document is the file's format.
type document struct {
	Version    int           `json:"version"`
	Mount      uint64        `json:"mount,string"`
	Records    []checksummed `json:"records"`
	Quarantine []checksummed `json:"quarantine"`
	Grants     []checksummed `json:"grants"`
	Used       []checksummed `json:"used"`
}

// checksummed is an entry with the CRC-32 of its text, so that damage costs only that entry.
type checksummed struct {
	Sum   uint32          `json:"crc32"`
	Entry json.RawMessage `json:"entry"`
}

type entry interface {
	*record | *grant | creation | string
}

func checksum[T entry](entries []T, failed *error) []checksummed {
	list := make([]checksummed, len(entries))
	for i, e := range entries {
		text, err := json.Marshal(e)
		list[i], *failed = checksummed{crc32.ChecksumIEEE(text), text}, errors.Join(*failed, err)
	}
	return list
}

func verify[T entry](what string, list []checksummed, damage *[]error) (entries []T) {
	for i, s := range list {
		var e, none T
		if s.Sum != crc32.ChecksumIEEE(s.Entry) || json.Unmarshal(s.Entry, &e) != nil || e == none {
			*damage = append(*damage, fmt.Errorf("%s %d of the state file is damaged", what, i))
		} else {
			entries = append(entries, e)
		}
	}
	return entries
}

// Decode reads a state file. It leaves out what is damaged, which then authorises nothing.
func Decode(text []byte) (s State, damage []error) {
	var d document
	if json.Unmarshal(text, &d) != nil || d.Version != fileVersion {
		return s, []error{errors.New("the state file is damaged, or of another version")}
	}
	s = State{
		mount: d.Mount, records: verify[*record]("record", d.Records, &damage), grants: verify[*grant]("grant", d.Grants, &damage),
		quarantine: verify[creation]("creation", d.Quarantine, &damage), used: verify[string]("used ID", d.Used, &damage),
	}
	s.records = slices.DeleteFunc(s.records, func(r *record) bool {
		var err error
		r.prepare = &cfc.Prepare{}
		if r.Status != malformed {
			r.prepare, err = cfc.ParsePrepare([]byte(r.Payload))
		}
		if err != nil {
			damage = append(damage, fmt.Errorf("a record of the state file is damaged: %w", err))
		}
		return err != nil
	})
	return s, damage
}

// Encode returns the content of the state file.
func (s State) Encode() (text []byte, err error) {
	d := document{fileVersion, s.mount, checksum(s.records, &err), checksum(s.quarantine, &err), checksum(s.grants, &err), checksum(s.used, &err)}
	if err != nil {
		return nil, err
	}
	return json.Marshal(d)
}
