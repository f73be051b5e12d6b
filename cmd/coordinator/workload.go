package main

import "github.com/priodex/priodex/internal/lab/workload"

type workloadCommand struct {
	Subscribers int     `help:"Number of subscribers." default:"10"`
	Telemetry   int     `help:"Each one's telemetry subscriptions, of 140 topics." default:"70"`
	Alerts      int     `help:"Each one's alert subscriptions, of 60 topics." default:"42"`
	Load        float64 `help:"Offered load, for which the link is sized." default:"1.7"`
	SizeCV      float64 `help:"Variation of the sizes: 0 is fixed, 1 exponential." default:"0"`
	Deadlines   bool    `help:"Give the subscriptions deadlines of 3, 20 and 500 ms."`
	Seed        uint64  `help:"Seed for the draw." default:"1"`
}

func (c workloadCommand) Run() error {
	state, err := workload.Settings(c).Draw()
	if err != nil {
		return err
	}
	return printIndented(state)
}
