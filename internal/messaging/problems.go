package messaging

import "github.com/priodex/priodex/policy"

// Problems says why events that should be kept are not.
func (m *Messaging) Problems() []policy.Problem {
	var err error
	if m.Hub.Do(func() { err = m.Store.Err() }); err == nil {
		return nil
	}
	return []policy.Problem{{
		Kind: "messages_not_kept", Subject: "the data folder", Cause: err.Error(),
		Remedy: "Free some space. Until then, QoS 1 and 2 publishes that are retained or meant for a kept session are refused.",
	}}
}
