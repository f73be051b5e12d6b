//go:build !linux

package queues

import (
	"errors"
	"fmt"

	"github.com/priodex/priodex/plan"
)

var errNotLinux = fmt.Errorf("queues need Linux: %w", errors.ErrUnsupported)

func set(string, plan.Link) error { return errNotLinux }
func remove(string) error         { return errNotLinux }
func show(string) (Status, error) { return Status{}, errNotLinux }
