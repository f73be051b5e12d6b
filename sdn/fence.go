package sdn

import (
	"errors"
	"fmt"
	"time"

	"github.com/priodex/priodex/sdn/internal/openflow"
)

// A leader keeps one rule in each switch that no packet meets, and that matches
// metadata G/G for its generation G. Any two such rules overlap. Every change
// starts by deleting the fence that its sender last saw and adding the sender's
// own with the overlap check, so it fails if somebody else has claimed the
// switch since. OpenFlow's master role is not used: it would demote the site's controller.
//
// A leader renews its fence. One that is three renewals old is abandoned, and
// yields even to a lower generation, such as that of a restored cluster.
const (
	fenceRenewal   = 5 * time.Second
	missedRenewals = 3
)

type fence struct {
	rule       openflow.Rule
	generation uint64
	// age is as of seen. Only that counts against another's fence, which may have
	// been renewed while we were paused.
	age  time.Duration
	seen time.Time
}

func (s Settings) fence(generation uint64) fence {
	key := openflow.RuleKey{Table: s.shedTable(), Priority: fencePriority, Match: openflow.Metadata(generation, generation)}
	return fence{openflow.Rule{RuleKey: key, Cookie: s.cookie(0)}, generation, 0, time.Now()}
}

func (s Settings) asFence(rule openflow.RuleStats) (fence, bool) {
	if rule.Table != s.shedTable() || rule.Priority != fencePriority {
		return fence{}, false
	}
	generation, ok := rule.Match.Metadata()
	return fence{rule.Rule, generation, rule.Age, time.Now()}, ok
}

// claimDue reports whether the switch holds anything but our own fresh fence.
// A coordinator that runs alone has no fence.
func (r *reconciler) claimDue() bool {
	if r.generation == 0 {
		return len(r.fences) > 0
	}
	return len(r.fences) != 1 || r.fences[0].generation != r.generation || r.fences[0].age+time.Since(r.fences[0].seen) > r.renewal
}

// write makes the steps' changes behind our fence.
func (r *reconciler) write(steps ...[]openflow.Message) error {
	var clearing, claim []openflow.Message
	for _, f := range r.fences {
		if f.generation > r.generation && f.age < missedRenewals*r.renewal {
			return fmt.Errorf("a leader of generation %d holds it, and ours is %d; it is free %v after that leader stops",
				f.generation, r.generation, missedRenewals*r.renewal)
		}
		clearing = append(clearing, openflow.RuleMod{Command: openflow.Delete, Rule: f.rule})
	}
	var own []fence
	if r.generation > 0 {
		own = []fence{r.settings.fence(r.generation)}
		claim = []openflow.Message{openflow.RuleMod{Rule: own[0].rule, Exclusive: true}}
	}
	err := r.send(append([][]openflow.Message{clearing, claim}, steps...))
	if refusal, ok := errors.AsType[*openflow.Refusal](err); ok && refusal.Overlap() {
		return fmt.Errorf("another leader has claimed it: %w", err)
	} else if err == nil {
		r.fences = own
	}
	return err
}
