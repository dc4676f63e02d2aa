package store

import (
	"fmt"
	"math"
	"time"
)

// Package os passes a time as 64 bits of nanoseconds, which reach from 1677 to 2262.
var (
	earliestTime = time.Unix(0, math.MinInt64)
	latestTime   = time.Unix(0, math.MaxInt64)
)

// timeResolution is that of FAT, the coarsest in use.
const timeResolution = 2 * time.Second

// setTime gives the file with this name the entry's time, if that travelled. It fails if the file has
// another time afterwards: a file system takes the nearest one that it holds, and reports no error.
func (s *Store) setTime(name string, e *Entry) error {
	if e.Modified.IsZero() {
		return nil
	}
	if err := s.disk.Chtimes(name, time.Time{}, nearestSettable(e.Modified)); err != nil {
		return err
	}
	info, err := s.disk.Lstat(name)
	if err != nil {
		return err
	}
	if info.ModTime().Sub(e.Modified).Abs() > timeResolution {
		return fmt.Errorf("%s is out of range here, so it has %s", formatTime(e.Modified), formatTime(info.ModTime()))
	}
	return nil
}

func nearestSettable(t time.Time) time.Time {
	switch {
	case t.Before(earliestTime):
		return earliestTime
	case t.After(latestTime):
		return latestTime
	}
	return t
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }
