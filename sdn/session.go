package sdn

import (
	"log/slog"
	"net/netip"
	"time"
)

// session is a switch's connection, and the loop that keeps the switch in line.
type session struct {
	reconciler
	controller *Controller
	record     *switchRecord
	log        *slog.Logger
	address    string
	// damaged says that the audit found our rules changed, and that they are not repaired yet.
	damaged bool
	// surveyDue is when other people's rules are next read, and tallyDue our counters.
	surveyDue, tallyDue time.Time
	tally               tally

	// The controller's mutex guards these.
	progress progress
	rules    int
	counters [cookieSlices]map[netip.AddrPort]Counter
	traffic  Traffic
}

// auditRest is how many times as long as a read took the switch is left in
// peace. Open vSwitch's userspace datapath forwards nothing while it answers.
const auditRest = 9

func (s *session) run() {
	interval := time.Duration(s.settings.Audit)
	timer := time.NewTimer(interval / cookieSlices)
	defer timer.Stop()
	var tried *revision
	s.resurvey()
	for slice, again := 0, false; ; {
		latest := s.controller.latest.Load()
		if latest.number > 0 && (latest != tried || again) {
			tried, again = latest, false
			if !s.enforce(latest) {
				timer.Reset(min(interval, s.renewal))
			}
		}
		select {
		case <-s.conn.Done():
			return
		case <-latest.superseded:
		case <-timer.C:
			start := time.Now()
			s.retally()
			again = s.resurvey() || s.installed == nil || s.drifted(slice) || s.claimDue()
			slice = (slice + 1) % cookieSlices
			// The cap keeps a switch that stalled once from going unwatched.
			timer.Reset(max(interval/cookieSlices-time.Since(start), min(auditRest*time.Since(start), interval/2)))
		}
	}
}

func (s *session) enforce(r *revision) (ok bool) {
	start := time.Now()
	changes, err := s.reconcile(r.target)
	if s.conn.Err() != nil {
		return false // that is reported as the end of the connection
	}
	if changes > 0 {
		s.log.Debug("switch confirmed", "changes", changes, "took", time.Since(start))
	}
	repaired := s.damaged && err == nil
	if repaired {
		s.damaged = false
		s.log.Warn("somebody else changed our rules, and they are repaired", "changes", changes)
	}
	var before progress
	s.controller.update(func() {
		before, s.progress = s.progress, progress{r.number, err}
		if err != nil {
			s.record.errors++
		} else {
			s.rules = len(s.installed.rules)
		}
		if repaired {
			s.record.repairs++
			s.record.repaired = [2]time.Time{s.record.repaired[1], time.Now()}
		}
	})
	switch {
	case err != nil && (before.err == nil || before.revision != r.number):
		s.log.Error("switch cannot enforce the plan", "error", err)
	case err != nil || repaired || before.err == nil && before.revision > 0: // no news
	case len(s.installed.rules) == 0:
		s.log.Info("switch holds no plan of ours", "changes", changes)
	default:
		s.log.Info("switch enforces the plan", "rules", len(s.installed.rules), "changes", changes)
	}
	return err == nil
}

func (s *session) drifted(slice int) bool {
	intact, err := s.audit(slice)
	if intact && err == nil {
		return false
	}
	s.installed = nil
	s.damaged = err == nil
	s.controller.update(func() { s.progress = progress{} })
	return true
}

func (s *session) setCounters(slice int, counters map[netip.AddrPort]Counter) {
	s.controller.mu.Lock()
	defer s.controller.mu.Unlock()
	s.counters[slice] = counters
}
