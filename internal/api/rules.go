package api

import (
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
)

type ruleList struct {
	Rules []plan.Rule `json:"rules"`
}

func rulesOf(view *coordinator.View) ruleList {
	return ruleList{append([]plan.Rule{}, view.Declared.Rules...)}
}

func getRules(c *call) (any, error) { return rulesOf(c.term.View()), nil }

func putRules(c *call) (any, error) {
	var list ruleList
	if err := c.decodeList("rules", &list); err != nil {
		return nil, err
	}
	if list.Rules == nil {
		return nil, &plan.FieldError{Path: "rules", Problem: "is required"}
	}
	view, err := c.term.SetRules(c.Context(), list.Rules)
	if err != nil {
		return nil, err
	}
	c.confirm(view, "", confirmTimeout)
	return rulesOf(view), nil
}

func resetRules(c *call) (any, error) {
	view, err := c.term.ResetRules(c.Context())
	if err == nil {
		c.confirm(view, "", confirmTimeout)
	}
	return nil, err
}
