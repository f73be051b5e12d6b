package mqtt

import "github.com/priodex/priodex/internal/route"

// retainedAtOnce is how many retained messages are queued in one hold of the lock.
const retainedAtOnce = 512

// owedRetained is the topics whose retained messages a new subscription is yet to get. They are nil until they are listed.
type owedRetained struct {
	*route.Subscription
	names []string
}

// queueRetained queues some of the messages, each as it is by now, and returns the rest.
func (s *Server) queueRetained(owed []owedRetained) []owedRetained {
	for budget := retainedAtOnce; budget > 0 && len(owed) > 0; budget-- {
		first := &owed[0]
		if first.names == nil {
			first.names = s.embedded.RetainedNames(first.Filter)
		}
		if len(first.names) == 0 {
			owed = owed[1:]
			continue
		}
		if m, found := s.embedded.Retained(first.names[0]); found {
			s.table.PublishRetained(first.Subscription, &m)
		}
		first.names = first.names[1:]
	}
	s.behind = nil
	return owed
}

func (c *conn) queueRest(owed []owedRetained) {
	if len(owed) == 0 {
		c.done()
	} else {
		c.later(0, func() { c.queueRest(c.queueRetained(owed)) })
	}
}
