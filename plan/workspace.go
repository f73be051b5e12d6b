package plan

import (
	"sync"

	"github.com/priodex/priodex/droprate"
)

// workspace holds the large arrays that a plan needs only while it is made.
// A service replans on every change, and fresh memory would cost it more than the arithmetic.
type workspace struct {
	demands  []demand
	members  []*demand
	flows    []flow
	values   []float64
	shedding []droprate.Flow
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// reuse returns n items of a workspace's array. They may hold what its last user left.
func reuse[T any](array *[]T, n int) []T {
	if n > cap(*array) {
		*array = make([]T, n+n/16)
	}
	return (*array)[:n]
}
