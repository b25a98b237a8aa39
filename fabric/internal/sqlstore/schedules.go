package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	minScheduleEvery = time.Second
	// scheduleHorizon is longer than the pause between a leader's rounds, so that a round waits for a snapshot that the next would be late for.
	scheduleHorizon = 10 * time.Second
)

// SetSchedule implements fabric.Snapshots.
func (s *Store) SetSchedule(ctx context.Context, schedule fabric.Schedule) error {
	if schedule.Every != 0 && (schedule.Every < minScheduleEvery || schedule.Keep < 1) {
		return fmt.Errorf("%w: a schedule needs a period of %s or more, and to keep one snapshot or more", fabric.ErrInvalid, minScheduleEvery)
	}
	return s.write(ctx, func(c conn) error {
		if err := cmp.Or(c.checkSpace(base, schedule.Space), c.Run("DELETE FROM schedules WHERE space = ?", schedule.Space)); err != nil || schedule.Every == 0 {
			return err
		}
		now, err := c.Now()
		return cmp.Or(err, c.Run("INSERT INTO schedules VALUES (?, ?, ?, ?)", schedule.Space, int64(schedule.Every), int64(schedule.Keep), now.UnixNano()))
	})
}

func (c conn) schedules() (all []fabric.Schedule, err error) {
	err = c.Each(func(row Row) error {
		var (
			s           fabric.Schedule
			every, next int64
		)
		err := row.Scan(&s.Space, &every, &s.Keep, &next)
		s.Every, s.Next = max(time.Duration(every), minScheduleEvery), time.Unix(0, next)
		all = append(all, s)
		return err
	}, "SELECT space, every, keep, next FROM schedules ORDER BY space")
	return all, err
}

// Schedules implements fabric.Snapshots.
func (s *Store) Schedules(ctx context.Context) (all []fabric.Schedule, err error) {
	err = s.read(ctx, func(c conn) (err error) {
		all, err = c.schedules()
		return err
	})
	return all, err
}

// runSchedules makes the snapshots that are due, and reports whether it is to be called again at once.
func (s *Store) runSchedules(ctx context.Context, mayWait bool) (again bool, err error) {
	var (
		all []fabric.Schedule
		now time.Time
	)
	if err := s.read(ctx, func(c conn) (err error) {
		if all, err = c.schedules(); err == nil && len(all) > 0 {
			now, err = c.Now()
		}
		return err
	}); err != nil {
		return false, err
	}
	pause := scheduleHorizon
	for _, schedule := range all {
		pause = min(pause, schedule.Next.Sub(now))
		if !schedule.Next.After(now) {
			err = errors.Join(err, s.baseView().runSchedule(ctx, schedule, now))
		}
	}
	if mayWait && pause < scheduleHorizon {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return pause < scheduleHorizon, err
}

func (s *Store) runSchedule(ctx context.Context, schedule fabric.Schedule, now time.Time) error {
	host, _ := os.Hostname()
	wanted := fabric.Snapshot{Space: schedule.Space, Automatic: true, Author: fabric.Author{Host: host, UID: uint32(os.Getuid())}}
	_, err := s.create(ctx, wanted, nil, func(c conn, _ fabric.Snapshot) error {
		// One that has a tag, or had one, is its user's.
		unnamed, err := c.selectSnapshots(`WHERE space = ? AND automatic = 1
			AND NOT EXISTS (SELECT 1 FROM tags WHERE tags.digest = space_snapshots.digest AND removed = 0)`, schedule.Space)
		err = applyAll(err, unnamed[min(max(schedule.Keep, 1), len(unnamed)):], func(old fabric.Snapshot) error {
			if err := c.remove(old); !errors.Is(err, fabric.ErrInUse) {
				return err
			}
			return nil
		})
		return cmp.Or(err, c.Run("UPDATE schedules SET next = ? WHERE space = ? AND next = ?", now.Add(schedule.Every).UnixNano(), schedule.Space, schedule.Next.UnixNano()))
	})
	if err != nil {
		return fmt.Errorf("the automatic snapshot of %s: %w", schedule.Space, err)
	}
	return nil
}
