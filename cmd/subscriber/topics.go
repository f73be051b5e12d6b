package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/priodex/priodex/client"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/plan"
)

func (c *command) subscriptions() ([]client.Subscription, error) {
	var subscriptions []client.Subscription
	for _, flag := range c.Topic {
		subscription, err := parseTopic(flag)
		if err != nil {
			return nil, fmt.Errorf("--topic %q: %w", flag, err)
		}
		subscriptions = append(subscriptions, subscription)
	}
	if c.Scenario != "" {
		file, err := config.Load(c.Scenario)
		if err != nil {
			return nil, err
		}
		index := slices.IndexFunc(file.Subscribers, func(s plan.Subscriber) bool { return s.ID == c.ID })
		if index < 0 {
			return nil, fmt.Errorf("%s has no subscriber %q", c.Scenario, c.ID)
		}
		for _, s := range file.Subscribers[index].Subscriptions {
			subscriptions = append(subscriptions, client.Subscription{
				Topic: s.Topic, Utility: s.Utility, Deadline: time.Duration(s.Deadline), MinSuccess: s.MinSuccess,
				QoS: s.QoS, Delivery: s.Delivery, MaxRate: s.MaxRate})
		}
	}
	if len(subscriptions) == 0 {
		return nil, errors.New("nothing to subscribe to: give --topic 'FILTER=WEIGHT' or --scenario")
	}
	return subscriptions, nil
}

// parseTopic reads FILTER[=WEIGHT][,OPTION]... It works from the right, so
// that a filter may itself hold commas, or equals signs if it has a weight.
func parseTopic(flag string) (s client.Subscription, err error) {
	for strings.Contains(flag, ",") {
		cut := strings.LastIndexByte(flag, ',')
		name, value, _ := strings.Cut(flag[cut+1:], "=")
		known, err := setOption(&s, strings.TrimSpace(name), value)
		if _, bad := errors.AsType[*strconv.NumError](err); bad {
			return s, fmt.Errorf("%q is no value for %s", value, name)
		} else if err != nil {
			return s, fmt.Errorf("%s: %w", name, err)
		}
		if !known {
			break
		}
		flag = flag[:cut]
	}
	cut := strings.LastIndexByte(flag, '=')
	if cut < 0 {
		s.Topic = flag
		return s, nil
	}
	s.Topic = flag[:cut]
	const options = "the options are deadline, min_success, qos, delivery, max_rate, kind, alpha and latest"
	if _, rest, found := strings.Cut(s.Topic, "="); found {
		// In "a=5,floor=0.9" the value of an unknown option would pass for the weight.
		weight, option, _ := strings.Cut(rest, ",")
		if _, err := strconv.ParseFloat(weight, 64); err == nil && option != "" && !strings.Contains(option, "/") {
			return s, fmt.Errorf("%s, not %q", options, option[strings.LastIndexByte(option, ',')+1:])
		}
	}
	if s.Utility.Weight, err = strconv.ParseFloat(flag[cut+1:], 64); err != nil || s.Utility.Weight <= 0 {
		return s, fmt.Errorf("the weight is a number above 0, unlike %q, and %s", flag[cut+1:], options)
	}
	return s, nil
}

// setOption reports whether it knows the name.
func setOption(s *client.Subscription, name, value string) (known bool, err error) {
	switch name {
	case "deadline":
		err = (*plan.Duration)(&s.Deadline).UnmarshalText([]byte(value))
	case "min_success":
		s.MinSuccess, err = strconv.ParseFloat(value, 64)
	case "qos":
		s.QoS, err = strconv.Atoi(value)
	case "delivery":
		s.Delivery = plan.Delivery(strings.TrimSpace(value))
	case "max_rate":
		if s.MaxRate, err = strconv.ParseFloat(value, 64); err == nil && !(s.MaxRate > 0) {
			err = errors.New("must be above 0; leave it out for no limit")
		}
	case "kind":
		s.Utility.Kind = value
	case "alpha":
		s.Utility.Alpha, err = strconv.ParseFloat(value, 64)
	case "latest":
		s.LatestOnly, err = strconv.ParseBool(cmp.Or(value, "true"))
	default:
		return false, nil
	}
	return true, err
}
