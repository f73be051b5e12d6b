// Command coordinator plans how narrow links are shared and enforces the plan.
package main

import "github.com/priodex/priodex/internal/cli"

type commands struct {
	Demo     demoCommand     `cmd:"" help:"Run a building fire on an overloaded link, without and with a plan."`
	Serve    serveCommand    `cmd:"" help:"Run the broker, the gateway, the planner and the API."`
	Record   recordCommand   `cmd:"" help:"Write a trace of the times, topics and sizes on any MQTT broker."`
	Replay   replayCommand   `cmd:"" help:"Run a trace through the scheduler, beside a first-come broker."`
	Plan     planCommand     `cmd:"" help:"Plan a file offline, and predict what each subscription gets."`
	Simulate simulateCommand `cmd:"" help:"Plan a file, then measure the plan in the simulator."`
	Compare  compareCommand  `cmd:"" help:"Show every policy side by side, as a table, CSV and plots."`
	Workload workloadCommand `cmd:"" help:"Print a scenario drawn as in Table 2 of the PrioDeX paper."`
	Figures  figuresCommand  `cmd:"" help:"Redraw Figures 6 to 9 of the PrioDeX paper from fresh runs."`
	Check    checkCommand    `cmd:"" help:"Validate a file with the service's own parser."`
	Backup   backupCommand   `cmd:"" help:"Save the state of a folder, of etcd or of a running coordinator."`
	Restore  restoreCommand  `cmd:"" help:"Load a backup into a folder or into etcd."`
	Doctor   doctorCommand   `cmd:"" help:"Check a site's switches and interfaces against a file, and say how to mend each finding."`
	Switch   switchCommand   `cmd:"" help:"Put an Open vSwitch bridge of our own before a narrow link, or take it away."`
	Rules    rulesCommand    `cmd:"" help:"Print the OpenFlow rules that a file would install, in the syntax of ovs-ofctl."`
	Remove   removeCommand   `cmd:"" help:"Take everything of ours out of a file's switches and interfaces."`
	Queues   queuesCommand   `cmd:"" help:"Set up, show or remove the priority queues of a narrow interface."`
	Recovery recoveryCommand `cmd:"" help:"Measure how subscribers recover lost events."`
}

func main() {
	cli.Main("coordinator", "Shares narrow links between pub/sub subscriptions by what they are worth.", &commands{})
}
