package service

import (
	"context"
	"maps"

	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/kept"
)

// withMessages is the state as a backup sees it: with the retained messages and kept sessions.
type withMessages struct {
	store.Store
	messages *kept.Store
}

func (s withMessages) Load(ctx context.Context) (map[string][]byte, error) {
	all, err := s.Store.Load(ctx)
	if err != nil {
		return nil, err
	}
	messages, err := s.messages.Records(ctx)
	if err != nil {
		return nil, err
	}
	maps.Copy(all, messages)
	return all, nil
}
