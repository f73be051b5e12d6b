package ring

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestRingAgreesWithASlice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var r Ring[int]
		var want []int
		for step, op := range rapid.SliceOfN(rapid.IntRange(0, 4), 0, 60).Draw(t, "operations") {
			for i := range rapid.IntRange(1, 100).Draw(t, "times") {
				switch item := 100*step + i; {
				case op == 0:
					r.Push(item)
					want = append(want, item)
				case op == 1:
					r.PushFront(item)
					want = slices.Insert(want, 0, item)
				case op == 2 && len(want) > 0:
					require.Equal(t, want[0], r.Pop())
					want = want[1:]
				case op == 3 && len(want) > 0:
					require.Equal(t, want[len(want)-1], r.PopBack())
					want = want[:len(want)-1]
				default:
					r.Shrink()
					require.LessOrEqual(t, len(r.items), max(smallest, 8*len(want)+7))
				}
			}
			require.Equal(t, len(want), r.Len())
			for i, item := range want {
				require.Equal(t, item, *r.At(i))
			}
		}
	})
}
