// Command coordinator plans how narrow links are shared and enforces the plan.
package main

import "github.com/priodex/priodex/internal/cli"

type commands struct {
}

func main() {
	cli.Main("coordinator", "Shares narrow links between pub/sub subscriptions by what they are worth.", &commands{})
}
