package manual

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

// Write puts a program's pages in top/man, and its completion scripts in top/completions.
func Write(top string, root *cobra.Command) error {
	if err := writePages(top, root); err != nil || section(root) != 1 {
		return err
	}
	var bash, zsh, fish bytes.Buffer
	dir := filepath.Join(top, "completions")
	return errors.Join(
		root.GenBashCompletionV2(&bash, true), save(dir, root.Name()+".bash", bash.String()),
		root.GenZshCompletion(&zsh), save(dir, root.Name()+".zsh", zsh.String()),
		root.GenFishCompletion(&fish, true), save(dir, root.Name()+".fish", fish.String()),
	)
}

func writePages(top string, cmd *cobra.Command) error {
	if cmd.Short == "" || cmd.Example == "" {
		return fmt.Errorf("%s needs a summary and an example", cmd.CommandPath())
	}
	n := section(cmd)
	dir := filepath.Join(top, "man", fmt.Sprint("man", n))
	err := save(dir, fmt.Sprint(pageName(cmd), ".", n), commandPage(cmd).String())
	for _, sub := range subcommands(cmd) {
		err = errors.Join(err, writePages(top, sub))
	}
	return err
}

func save(dir, name, text string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644)
}
