package coordinator

import (
	"context"
	"maps"
	"slices"

	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/plan"
)

// defaultLink stands in when the file has none, so that there is a link to PATCH.
var defaultLink = plan.Link{Name: "default", Bandwidth: 1e9}

// settings is the file with the operator's changes on top. Its maps are
// replaced and never changed, so a copy is a snapshot.
type settings struct {
	file    *config.File
	patches map[string]patch // by store key
	topics  map[string]plan.Topic
	// declared is the result of the three above.
	declared plan.State
	// writtenPolicy is its policy before the defaults, which depend on what is written.
	writtenPolicy plan.Policy
}

func (s *settings) measures() bool {
	return s.declared.Policy.Measure == nil || *s.declared.Policy.Measure
}

// patchable returns what the file says of each thing that can be patched, by store key.
func (s *settings) patchable() map[string]any {
	things := map[string]any{policyKey: s.file.Policy, rulesKey: ruleList{s.file.Rules}}
	for _, link := range s.fileLinks() {
		things[linkKey+link.Name] = link
	}
	return things
}

func (s *settings) fileLinks() []plan.Link {
	if len(s.file.Links) == 0 && s.file.Enforcement.Mode == config.ModeGateway {
		return []plan.Link{defaultLink}
	}
	return s.file.Links
}

// resolve works out s.declared and checks it.
func (s *settings) resolve() (err error) {
	state := s.file.State
	state.Links = slices.Clone(s.fileLinks())
	for i, link := range state.Links {
		if state.Links[i], err = patched(link, s.patches[linkKey+link.Name]); err != nil {
			return err
		}
	}
	if state.Policy, err = patched(state.Policy, s.patches[policyKey]); err != nil {
		return err
	}
	rules, err := patched(ruleList{state.Rules}, s.patches[rulesKey])
	if err != nil {
		return err
	}
	state.Rules, s.writtenPolicy = rules.Rules, state.Policy
	state.Topics = slices.DeleteFunc(slices.Clone(state.Topics), func(t plan.Topic) bool {
		_, replaced := s.topics[t.Name]
		return replaced
	})
	for _, name := range slices.Sorted(maps.Keys(s.topics)) {
		state.Topics = append(state.Topics, s.topics[name])
	}
	if err := s.file.CheckState(state); err != nil {
		return err
	}
	state.Policy = s.file.LivePolicy(state.Policy)
	s.declared = state
	return nil
}

// settle puts next in force, unless it is unsound.
func (c *Coordinator) settle(b *batch, next settings) error {
	if err := next.resolve(); err != nil {
		return err
	}
	previous := c.settings
	use := func(s settings) {
		c.settings = s
		c.estimator.Declare(s.declared.Links, s.declared.Topics)
	}
	use(next)
	b.changed(func() { use(previous) })
	for key := range previous.patches {
		if len(next.patches[key]) == 0 {
			b.remove(key)
		}
	}
	for key, p := range next.patches {
		if len(p) > 0 && !maps.EqualFunc(p, previous.patches[key], patchedField.equal) {
			b.put(key, p)
		}
	}
	c.fitAllPorts(b)
	return nil
}

// adopt puts a file in force, under the operator's changes that it does not outdate.
func (c *Coordinator) adopt(b *batch, file *config.File) error {
	next := c.settings
	next.file, next.patches = file, map[string]patch{}
	for key, thing := range next.patchable() {
		if kept := c.settings.patches[key].standing(thing); len(kept) > 0 {
			next.patches[key] = kept
			c.config.Logger.Info("changes made through the API override the file", "of", key, "fields", slices.Sorted(maps.Keys(kept)))
		}
	}
	return c.settle(b, next)
}

// Reload puts a new file in force, or leaves everything as it was.
func (c *Coordinator) Reload(ctx context.Context, file *config.File) error {
	_, err := c.submit(ctx, &edit{apply: func(b *batch) error { return c.adopt(b, file) }})
	return err
}

// PatchLink has change edit a copy of the named link, and keeps the result.
func (c *Coordinator) PatchLink(ctx context.Context, name string, change func(*plan.Link) error) (*View, error) {
	return c.submit(ctx, &edit{apply: func(b *batch) error {
		if _, err := findLink(c.settings.declared.Links, name); err != nil {
			return err
		}
		return amend(c, b, linkKey+name, func(link *plan.Link) error { return changeLink(link, change) })
	}})
}

// PatchPolicy has change edit a copy of the policy, and keeps the result.
func (c *Coordinator) PatchPolicy(ctx context.Context, change func(*plan.Policy) error) (*View, error) {
	return c.submit(ctx, &edit{apply: func(b *batch) error {
		return amend(c, b, policyKey, func(policy *plan.Policy) error {
			if err := change(policy); err != nil {
				return err
			}
			return policy.Validate()
		})
	}})
}

func amend[T any](c *Coordinator, b *batch, key string, change func(*T) error) error {
	file := c.settings.patchable()[key].(T)
	value, err := patched(file, c.settings.patches[key])
	if err != nil {
		return err
	}
	if err := change(&value); err != nil {
		return err
	}
	next := c.settings
	next.patches = maps.Clone(next.patches)
	next.patches[key] = difference(file, value)
	return c.settle(b, next)
}

func changeLink(link *plan.Link, change func(*plan.Link) error) error {
	name := link.Name
	if err := change(link); err != nil {
		return err
	}
	if link.Name != name {
		return &plan.FieldError{Path: "name", Problem: "a link is renamed in the configuration file, not through the API"}
	}
	return link.Validate()
}

func findLink(links []plan.Link, name string) (int, error) {
	names := make([]string, len(links))
	for i, link := range links {
		if link.Name == name {
			return i, nil
		}
		names[i] = link.Name
	}
	return 0, notFound("there is no link %q; the links are %q", name, names)
}

// DeclareTopics adds topics, or replaces those of the same names.
func (c *Coordinator) DeclareTopics(ctx context.Context, topics []plan.Topic) (*View, error) {
	if err := (plan.State{Topics: topics}).Validate(); err != nil {
		return nil, err
	}
	return c.submit(ctx, &edit{apply: func(b *batch) error {
		next := c.settings
		next.topics = maps.Clone(next.topics)
		for _, t := range topics {
			next.topics[t.Name] = t
		}
		if limit := next.file.Limits.Topics; len(next.topics) > max(limit, len(c.settings.topics)) {
			return conflict("topics", "at most %d topics can be declared (limits.topics)", limit)
		}
		if err := c.settle(b, next); err != nil {
			return err
		}
		for _, t := range topics {
			b.put(topicKey+t.Name, t)
		}
		return nil
	}})
}

// ForgetTopic takes back a declaration made through DeclareTopics.
func (c *Coordinator) ForgetTopic(ctx context.Context, name string) error {
	_, err := c.submit(ctx, &edit{apply: func(b *batch) error {
		if _, ok := c.settings.topics[name]; !ok {
			return notFound("no topic %q was declared through the API", name)
		}
		next := c.settings
		next.topics = maps.Clone(next.topics)
		delete(next.topics, name)
		if err := c.settle(b, next); err != nil {
			return err
		}
		b.remove(topicKey + name)
		return nil
	}})
	return err
}
