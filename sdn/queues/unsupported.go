//go:build !linux

package queues

import (
	"errors"
	"fmt"
)

var errNotLinux = fmt.Errorf("queues need Linux: %w", errors.ErrUnsupported)

func configure(string, Shape) error { return errNotLinux }
func remove(string) error           { return errNotLinux }
func show(string) (Status, error)   { return Status{}, errNotLinux }
