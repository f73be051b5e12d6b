package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/priodex/priodex/internal/coordinator/cluster"
	"github.com/priodex/priodex/internal/coordinator/store"
)

type restoreCommand struct {
	File *os.File `arg:"" help:"The backup, or - for standard input."`
	stateFlags
	Replace bool `help:"Discard the state that is there already."`
}

func (c restoreCommand) Run(ctx context.Context) error {
	records, err := store.ReadBackup(c.File)
	if err != nil {
		return fmt.Errorf("%s: %w", c.File.Name(), err)
	}
	switch err := c.write(ctx, records); {
	case errors.Is(err, store.ErrNotEmpty):
		return fmt.Errorf("%w; add --replace to discard it", err)
	case errors.Is(err, store.ErrInUse):
		return fmt.Errorf("%w; stop the coordinator first", err)
	case err != nil:
		return err
	}
	slog.Info("restored", "records", len(records))
	return nil
}

func (c restoreCommand) write(ctx context.Context, records map[string][]byte) error {
	dir, etcd, err := c.locate()
	if err != nil {
		return err
	}
	if dir != "" {
		return store.RestoreAll(ctx, dir, records, c.Replace)
	}
	state, messages := store.Split(records)
	if len(messages) > 0 {
		slog.Warn("retained messages and kept sessions do not go to etcd; restore them to a member's folder with --data", "records", len(messages))
	}
	return cluster.Restore(ctx, etcd, state, c.Replace)
}
