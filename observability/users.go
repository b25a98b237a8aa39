package observability

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// A user who is neither root nor the mount's owner sees the mount's settings and
// counters, and of operations only their own.

// maxUsers bounds those whose latest results are kept.
const maxUsers = 1024

// userResults is one user's part of the status.
type userResults struct {
	mutation *LastMutation
	cause    *string
	failedAt *Time
}

// resultsOf needs r.mu.
func (r *Recorder) resultsOf(user uint32) *userResults {
	if r.users[user] == nil {
		if r.users == nil || len(r.users) >= maxUsers {
			r.users = map[uint32]*userResults{}
		}
		r.users[user] = &userResults{}
	}
	return r.users[user]
}

func (r *Recorder) noteUserSuccess(s *messages.Slot) {
	if _, id := s.Subject(); id != (fabric.OpID{}) {
		last := &LastMutation{ID: id.String(), Outcome: string(messages.Succeeded)}
		r.Update(func(*Status) { r.resultsOf(s.Origin.UID).mutation = last })
	}
}

// ErrorsTextOf is ErrorsText with only the failures of one user.
func (r *Recorder) ErrorsTextOf(user uint32) (string, time.Time) {
	return r.errorsText(func(e *failureEntry) bool { return e.user == user })
}

// StatusTextOf is StatusText without what tells of other users' operations.
func (r *Recorder) StatusTextOf(user uint32) string {
	s := r.Status()
	r.mu.Lock()
	own := *r.resultsOf(user)
	r.mu.Unlock()
	s.LastMutation, s.Writes.LastError, s.Writes.LastErrorAt = own.mutation, own.cause, own.failedAt

	failures, _ := r.ErrorsTextOf(user)
	s.Unknown = slices.DeleteFunc(s.Unknown, func(u UnknownOutcome) bool { return !strings.Contains(failures, `"id":"`+u.ID+`"`) })
	s.dropNames()
	return string(bytes.TrimSpace(encode(s, "  ")))
}

// dropNames empties the fields that may name anyone's files.
func (s *Status) dropNames() {
	s.Connection.LastError, s.Connection.LastDisconnectReason = nil, nil
	s.CFC.Diagnostics, s.CFC.Writeback.Records = []string{}, []WritebackRecord{}
	s.Fleet.Gateways = []fabric.Gateway{}
	s.Promises.LastError, s.Promises.List = "", slices.Clone(s.Promises.List)
	s.Promises.Jobs = slices.Clone(s.Promises.Jobs)
	for i := range s.Promises.Jobs {
		s.Promises.Jobs[i].Target = ""
	}
	for i := range s.Promises.List {
		s.Promises.List[i].Source = ""
	}
	if s.Audit.Last != nil && s.Audit.Last.Error != nil {
		s.Audit.Last = new(*s.Audit.Last)
		s.Audit.Last.Error = new("the mount's owner can see the cause")
	}
	if s.Workspace != nil && s.Workspace.LastError != nil {
		s.Workspace = new(*s.Workspace)
		s.Workspace.LastError = new("the mount's owner can see the cause")
	}
	if s.CommonFabric != nil {
		s.CommonFabric = new(*s.CommonFabric)
		s.CommonFabric.Refused = map[string]string{}
	}
}
