// Package cli gives every command the same start-up: flags, logging, signals and exit status.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"
)

type commonFlags struct {
	Version  kong.VersionFlag `help:"Print the version and exit."`
	LogLevel slog.Level       `help:"Least level to log: debug, info, warn or error." default:"info"`
}

// Main parses the command line into grammar and calls the chosen Run method,
// which may take a context.Context that ends on SIGINT or SIGTERM.
func Main(name, description string, grammar any) {
	var common commonFlags
	parser := kong.Must(grammar, kong.Name(name), kong.Description(description), kong.Embed(&common),
		kong.Vars{"version": name + " " + Version()}, kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
	args := os.Args[1:]
	if len(args) > 0 && args[0] == "help" {
		args = append(args[1:], "--help")
	}
	command, err := parser.Parse(args)
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && lacksSubcommand(parseErr.Context, err) {
		_, err = parser.Parse(append(args, "--help"))
	}
	parser.FatalIfErrorf(err)
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: common.LogLevel})))

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	command.BindTo(ctx, (*context.Context)(nil))
	if err := command.Run(); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}

// lacksSubcommand reports whether the line is sound as far as it goes, and stops where a command is to be chosen.
func lacksSubcommand(parsed *kong.Context, err error) bool {
	node := cmp.Or(parsed.Selected(), parsed.Model.Node)
	return parsed.Error == nil && len(node.Children) > 0 && strings.HasPrefix(err.Error(), "expected")
}
