// Package store keeps the coordinator's state on disk, and moves the state of
// any store in and out of backups.
package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

// Store is a durable map. It is safe for concurrent use.
type Store interface {
	// Load returns every record, or an error. It never returns only some.
	Load(ctx context.Context) (map[string][]byte, error)
	// Commit applies changes in order. They are durable when it returns nil.
	Commit(ctx context.Context, changes []Change) error
	Close() error
}

// Change writes one record, or deletes it when Value is nil.
type Change struct {
	Key   string
	Value []byte
}

// Format is the version of the records and their layout, stamped on every
// store and backup. It rises when an older release would misread them.
const Format = 1

// CheckFormat refuses a stamp that this release cannot read.
func CheckFormat(stamp string) error {
	switch format, err := strconv.Atoi(stamp); {
	case err != nil || format < 1:
		return damaged("its format stamp is %.20q", stamp)
	case format > Format:
		return fmt.Errorf("it was written by a newer release, in format %d, and this one reads up to format %d; upgrade the coordinator", format, Format)
	}
	return nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errDamaged, fmt.Sprintf(format, args...))
}

var errDamaged = errors.New("it is damaged")
