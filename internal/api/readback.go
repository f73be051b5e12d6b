package api

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/plan"
)

// Total counts every match, not only a page's.
type (
	linkList struct {
		Links []plan.Link `json:"links"`
	}
	topicPage struct {
		Total  int          `json:"total"`
		Topics []plan.Topic `json:"topics"`
	}
	intentPage struct {
		Total   int           `json:"total"`
		Intents []wire.Intent `json:"intents"`
	}
	clientPage struct {
		Total   int                  `json:"total"`
		Clients []coordinator.Client `json:"clients"`
	}
	branchPage struct {
		Total    int                  `json:"total"`
		Branches []coordinator.Branch `json:"branches"`
	}
)

// everything is the page size of the routes that read back what was set.
const everything = math.MaxInt32

func getLinks(c *call) (any, error)  { return linkList{c.term.View().Links()}, nil }
func getLink(c *call) (any, error)   { return c.term.View().Link(c.parameter("name")) }
func getPolicy(c *call) (any, error) { return c.term.View().Declared.Policy.WithDefaults(), nil }

func getTopics(c *call) (any, error) {
	total, found, err := search(c, c.term.View().Declared.Topics, everything, func(t *plan.Topic) [3]string { return [3]string{t.Name} })
	return topicPage{total, found}, err
}

func getTopic(c *call) (any, error) {
	name, topics := c.parameter("name"), c.term.View().Declared.Topics
	if i := slices.IndexFunc(topics, func(t plan.Topic) bool { return t.Name == name }); i >= 0 {
		return topics[i], nil
	}
	return nil, refuse(http.StatusNotFound, "no topic %.200q is declared; /v1/tree has the measured ones", name)
}

func getIntents(c *call) (any, error) {
	total, found, err := search(c, c.term.View().Intents(), everything, func(i *wire.Intent) [3]string { return [3]string{i.Subscriber, i.Link} })
	return intentPage{total, found}, err
}

func getClients(c *call) (any, error) {
	total, found, err := search(c, c.term.Clients(), everything, func(client *coordinator.Client) [3]string {
		return [3]string{client.ClientID, client.Address.String(), client.Link}
	})
	return clientPage{total, found}, err
}

// branchOrders give what a tree is sorted by, the least first.
var branchOrders = map[string]func(*coordinator.Branch) float64{
	"name":         func(*coordinator.Branch) float64 { return 0 },
	"topics":       func(b *coordinator.Branch) float64 { return float64(b.Topics) },
	"planned_rate": func(b *coordinator.Branch) float64 { return b.PlannedRate },
	"rate":         func(b *coordinator.Branch) float64 { return b.Rate },
	"load":         func(b *coordinator.Branch) float64 { return b.Load },
	"success_rate": func(b *coordinator.Branch) float64 { return *cmp.Or(b.SuccessRate, &unmeasured) },
}

// unmeasured sorts above every share.
var unmeasured = 2.0

func getTree(c *call) (any, error) {
	path := c.URL.Query().Get("path")
	if path != "" && !strings.HasSuffix(path, "/") {
		path += "/"
	}
	key, falling := strings.CutPrefix(cmp.Or(c.URL.Query().Get("sort"), "-load"), "-")
	value := branchOrders[key]
	if value == nil {
		return nil, &plan.FieldError{Path: "sort", Problem: "must be name, topics, planned_rate, rate, load or success_rate, after a minus for falling order"}
	}
	branches := c.term.Branches(path)
	slices.SortFunc(branches, func(a, b coordinator.Branch) int {
		byValue, byName := cmp.Compare(value(&a), value(&b)), strings.Compare(a.Name, b.Name)
		if falling && key == "name" {
			return -byName
		} else if falling {
			byValue = -byValue
		}
		return cmp.Or(byValue, byName)
	})
	total, found, err := search(c, branches, defaultPage, func(b *coordinator.Branch) [3]string { return [3]string{b.Name} })
	return branchPage{total, found}, err
}
