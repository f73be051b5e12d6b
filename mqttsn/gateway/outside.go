package gateway

import (
	"errors"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/hub"
	"github.com/priodex/priodex/internal/upstream"
)

// outside makes a connection to somebody's broker a [hub.Broker].
type outside struct{ *upstream.Broker }

func (b outside) Subscribe(filter string, qos byte, ready func(byte, error), retained func(message.Message)) hub.Share {
	return b.Broker.Subscribe(filter, qos, ready, retained)
}

func (b outside) Publish(m message.Message, done func(error)) error {
	err := b.Broker.Publish(m, done)
	if errors.Is(err, upstream.ErrBusy) {
		return hub.ErrBusy
	}
	return err
}
