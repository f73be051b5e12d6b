package coordinator

import (
	"context"
	"fmt"
	"sync"
)

// acknowledgements holds the version of the plan that each standalone gateway enforces.
type acknowledgements struct {
	mu       sync.Mutex
	versions map[string]uint64
	// moved, if not nil, is closed when a version changes.
	moved chan struct{}
}

func (a *acknowledgements) record(gateway string, version uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.versions == nil {
		a.versions = map[string]uint64{}
	}
	a.versions[gateway] = version
	if a.moved != nil {
		close(a.moved)
		a.moved = nil
	}
}

func (a *acknowledgements) forget(gateway string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.versions, gateway)
}

func (a *acknowledgements) version(gateway string) (uint64, <-chan struct{}) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.moved == nil {
		a.moved = make(chan struct{})
	}
	return a.versions[gateway], a.moved
}

func (a *acknowledgements) await(ctx context.Context, gateway string, wanted uint64) error {
	for {
		version, moved := a.version(gateway)
		if version >= wanted {
			return nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return fmt.Errorf("the gateway %q has not confirmed the plan", gateway)
		}
	}
}
