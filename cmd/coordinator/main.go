// Command coordinator plans how narrow links are shared and enforces the plan.
package main

import "github.com/priodex/priodex/internal/cli"

type commands struct {
	Check   checkCommand   `cmd:"" help:"Validate a file with the service's own parser."`
	Backup  backupCommand  `cmd:"" help:"Save the state of a folder, of etcd or of a running coordinator."`
	Restore restoreCommand `cmd:"" help:"Load a backup into a folder or into etcd."`
	Queues  queuesCommand  `cmd:"" help:"Set up, show or remove the priority queues of a narrow interface."`
}

func main() {
	cli.Main("coordinator", "Shares narrow links between pub/sub subscriptions by what they are worth.", &commands{})
}
