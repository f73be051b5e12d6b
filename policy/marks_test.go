package policy

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestDefaultMarksKeepTheirOrderOnWiFi(t *testing.T) {
	// The user priorities of RFC 8325, section 4.3, and RFC 8622, by rank: 1 is below 0.
	rank := map[int]int{40: 5, 34: 4, 32: 4, 26: 4, 24: 4, 18: 3, 10: 0, 1: -1}
	marks := Marks{}.WithDefaults()
	assert.NoError(t, marks.Validate())
	last := rank[marks.Control] - 1
	for _, mark := range marks.Classes {
		assert.Contains(t, rank, mark)
		assert.LessOrEqual(t, rank[mark], last)
		last = rank[mark]
	}
	assert.EqualValues(t, 1, Marks{}.OfClass(200))
}

func TestBadMarksAreNamed(t *testing.T) {
	for want, marks := range map[string]Marks{
		"control: must be a DSCP from 1 to 63, not 64": {Control: 64},
		"classes: must list 7 code points":             {Classes: []int{46}},
		"classes[0]: is 34, like surplus":              {Surplus: 34},
		"classes[6]: must be a DSCP":                   {Classes: []int{46, 34, 32, 26, 24, 18, 0}},
	} {
		assert.ErrorContains(t, marks.Validate(), want)
	}
}
