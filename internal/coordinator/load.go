package coordinator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/priodex/priodex/plan"
)

// The keys of the store. Their values are JSON, and are part of the store's format.
const (
	intentKey  = "intent/"  // + subscriber → intent
	linkKey    = "link/"    // + name → patch
	policyKey  = "policy"   // → patch
	rulesKey   = "rules"    // → patch
	topicKey   = "topic/"   // + name → plan.Topic
	gatewayKey = "gateway/" // + name → remote.Registration
)

func (c *Coordinator) load(ctx context.Context) error {
	stored, err := c.config.Store.Load(ctx)
	if err != nil {
		return err
	}
	c.settings = settings{patches: map[string]patch{}, topics: map[string]plan.Topic{}}
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		if err := c.restore(key, stored[key]); err != nil {
			return fmt.Errorf("the stored record %q: %w", key, err)
		}
	}
	var b batch
	if err := c.adopt(&b, c.config.File); err != nil {
		return fmt.Errorf("the configuration does not fit the changes stored through the API: %w", err)
	}
	return c.save(ctx, &b)
}

func (c *Coordinator) restore(key string, value []byte) error {
	_, name, _ := strings.Cut(key, "/")
	switch {
	case strings.HasPrefix(key, intentKey):
		stored := new(intent)
		if err := json.Unmarshal(value, stored); err != nil {
			return err
		}
		if stored.Subscriber != name {
			return fmt.Errorf("it holds the intent of %q", stored.Subscriber)
		}
		// Renewals are not stored, so each intent starts a whole ttl.
		stored.lease = newLease(stored.TTL, time.Now())
		c.intents.set(name, stored)
		return stored.subscriber().Validate()
	case strings.HasPrefix(key, linkKey), key == policyKey, key == rulesKey:
		return decodeInto(c.settings.patches, key, value)
	case strings.HasPrefix(key, topicKey):
		return decodeInto(c.settings.topics, name, value)
	case strings.HasPrefix(key, gatewayKey):
		c.peers[name] = new(peer)
		return json.Unmarshal(value, &c.peers[name].Registration)
	}
	return errors.New("this release knows no such kind of record")
}

func decodeInto[T any](table map[string]T, key string, encoded []byte) error {
	var value T
	err := json.Unmarshal(encoded, &value)
	table[key] = value
	return err
}
