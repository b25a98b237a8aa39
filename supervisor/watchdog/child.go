package watchdog

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
)

// StopMode says how the supervisor wants a serving child to exit.
type StopMode int

// The modes.
const (
	// Stop is to drain and unmount.
	Stop StopMode = iota
	// HandOver is to leave the mount, and the write buffers, to the next child.
	HandOver
	// Orphaned says that the supervisor has died.
	Orphaned
)

// Child is the serving process's end of the link to its supervisor.
type Child struct {
	Assignment
	Device *fusemount.Device
	Ledger *ledger.Ledger
	// Listener is the supervisor's Listener, or nil.
	Listener *os.File
	// HandedOver is set if the last child left nothing unanswered.
	HandedOver bool

	decoder     *json.Decoder
	isolated    *Isolated
	mu          sync.Mutex // orders the messages sent
	controlConn *os.File
}

// Join adopts the descriptors and the assignment that the supervisor passed to this process.
func Join() (*Child, error) {
	if kind, err := unix.GetsockoptInt(controlFD, unix.SOL_SOCKET, unix.SO_DOMAIN); err != nil || kind != unix.AF_UNIX {
		return nil, errors.New("this process was not started by a fabricfs supervisor")
	}
	unix.CloseOnExec(controlFD)
	c := &Child{controlConn: os.NewFile(controlFD, "control")}
	c.decoder = json.NewDecoder(c.controlConn)
	var first controlMessage
	if err := c.decoder.Decode(&first); err != nil || first.Assignment == nil {
		return nil, errors.Join(errors.New("the supervisor sent no assignment"), err)
	}
	c.Assignment = *first.Assignment
	if err := c.inherit(); err != nil {
		c.Fail(err)
		return nil, err
	}
	c.isolated = NewIsolated(deviceFD)
	return c, nil
}

func (c *Child) inherit() (err error) {
	if c.LedgerFormat != ledger.Format && !c.OwnMounts {
		return fmt.Errorf("this version cannot take over a mount with ledger format %d; mount it afresh", c.LedgerFormat)
	}
	if c.HasListener {
		unix.CloseOnExec(listenerFD)
		c.Listener = os.NewFile(listenerFD, "listener")
	}
	if c.OwnMounts {
		return nil
	}
	file := os.NewFile(ledgerFD, "ledger")
	defer file.Close()
	c.Ledger, err = ledger.Map(file)
	return err
}

// RunIsolated is Isolated.Run with the device.
func (c *Child) RunIsolated(call func()) { c.isolated.Run(call) }

func (c *Child) send(msg controlMessage) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = json.NewEncoder(c.controlConn).Encode(msg) // the supervisor's death shows as a read error
}

// Fail tells the supervisor why this process cannot serve.
func (c *Child) Fail(err error) { c.send(controlMessage{Verb: verbFailed, Error: err.Error()}) }

// StandBy waits until the device is this process's to read.
func (c *Child) StandBy() (err error) {
	c.send(controlMessage{Verb: verbPrepared})
	var msg controlMessage
	if err := c.decoder.Decode(&msg); err != nil || msg.Verb != verbServe {
		return errors.New("the supervisor is gone")
	}
	c.HandedOver = msg.HandedOver
	if !c.OwnMounts {
		c.Device, err = fusemount.Adopt(deviceFD, c.Session)
	}
	return err
}

// Serving starts sending heartbeats, for as long as the process runs. The
// heartbeat function must take no lock. The channel says when and how to stop.
func (c *Child) Serving(heartbeat func() Beat) <-chan StopMode {
	c.send(controlMessage{Verb: verbServing})
	go func() {
		for range time.Tick(c.BeatEvery) {
			c.beat(heartbeat)
		}
	}()
	stopModes := make(chan StopMode, 1)
	go func() {
		var msg controlMessage
		for c.decoder.Decode(&msg) == nil {
			if mode, stops := map[verb]StopMode{verbStop: Stop, verbHandOver: HandOver}[msg.Verb]; stops {
				stopModes <- mode
				return
			}
		}
		stopModes <- Orphaned
	}()
	return stopModes
}

func (c *Child) beat(heartbeat func() Beat) {
	var b Beat
	defer func() {
		_ = recover() // an empty heartbeat still says that the process runs
		c.send(controlMessage{Verb: verbBeat, Beat: &b})
	}()
	b = heartbeat()
	b.Waiting = c.Mount.Waiting()
}

// Done tells the supervisor the result of stopping or handing over. The process must exit.
func (c *Child) Done(mode StopMode, err error) {
	msg := controlMessage{Verb: verbFinished}
	if mode == HandOver {
		msg.Verb = verbHandedOver
	}
	if err != nil {
		msg.Error = err.Error()
	}
	c.send(msg)
}
