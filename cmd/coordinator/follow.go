package main

import (
	"context"
	"fmt"
	"net"
	"strings"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/base/textfile"
	"github.com/priodex/priodex/internal/coordinator/remote"
)

type queuesFollowCommand struct {
	Interface   string   `arg:"" help:"The narrow interface."`
	Link        string   `required:"" help:"The link that it is."`
	Coordinator []string `required:"" placeholder:"URL" help:"Several are tried in turn."`
	Token       string   `env:"PRIODEX_TOKEN" help:"Bearer token, with the role gateway."`
	TokenFile   string   `placeholder:"FILE" help:"Read the token from a file instead."`
	CA          string   `name:"ca" placeholder:"FILE" help:"PEM file of the authorities to trust for the coordinator."`
}

func (c *queuesFollowCommand) Run(ctx context.Context) (err error) {
	const maxTokenBytes = 1 << 16
	if _, err := net.InterfaceByName(c.Interface); err != nil {
		return fmt.Errorf("this host has no interface %q", c.Interface)
	}
	config := remote.Config{Coordinators: c.Coordinator, Name: c.Link, Token: c.Token}
	if config.TLS, err = (access.TLS{CA: c.CA}).Client(); err != nil {
		return fmt.Errorf("--ca: %w", err)
	}
	if c.TokenFile != "" {
		token, err := textfile.Read(c.TokenFile, maxTokenBytes)
		if err != nil {
			return fmt.Errorf("--token-file: %w", err)
		}
		config.Token = strings.TrimSpace(string(token))
	}
	return remote.FollowQueues(ctx, c.Interface, config)
}
