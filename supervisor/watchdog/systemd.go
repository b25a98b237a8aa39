package watchdog

import (
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// notify tells systemd, if there is one to tell.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// pingInterval returns half of WATCHDOG_USEC, as systemd advises, or zero unless
// systemd watches this very process.
func pingInterval() (time.Duration, error) {
	limit, err := daemon.SdWatchdogEnabled(false)
	return limit / 2, err
}

// ping tells systemd that the supervisor is not stuck. Every wait of the supervisor
// does so when it is due, so a long upgrade is safe, and a hang still shows.
func ping() { notify(daemon.SdNotifyWatchdog) }
