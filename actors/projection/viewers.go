package projection

import (
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// Root and the mount's owner see all of .status and .errors, and other users what is theirs.

func (p *Projection) statusText(user uint32) string {
	if p.Trusts(user) {
		return p.Recorder.StatusText()
	}
	return p.Recorder.StatusTextOf(user)
}

// errorsText goes by who has opened a descriptor, as a file's mode does.
func (p *Projection) errorsText(m messages.Message) (string, time.Time) {
	request, isRequest := m.(messages.Request)
	if !isRequest {
		return "", p.Recorder.Status().StartedAt.Time
	}
	user := request.Token().Origin.UID
	if through, ok := m.(messages.HandleRequest); ok && p.Handles[through.Through()] != nil {
		user = p.Handles[through.Through()].user
	}
	if p.Trusts(user) {
		return p.Recorder.ErrorsText()
	}
	return p.Recorder.ErrorsTextOf(user)
}
