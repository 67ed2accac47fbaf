package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"pgpfs/keys/quote"
)

// Printf writes one line of data to stdout, with control characters escaped.
func (c *Console) Printf(format string, args ...any) {
	fmt.Fprintln(c.stdout, quote.Printable(fmt.Sprintf(format, args...)))
}

// Notef writes a line for the user to stderr, escaped as by Printf.
func (c *Console) Notef(format string, args ...any) {
	fmt.Fprintln(c.stderr, quote.Printable(fmt.Sprintf(format, args...)))
}

// Warnf is Notef for something that the user should act on.
func (c *Console) Warnf(format string, args ...any) {
	c.Notef("pgpfs: warning: %s", fmt.Sprintf(format, args...))
}

// PrintTable writes aligned columns to stdout, escaping each cell.
func (c *Console) PrintTable(rows [][]string) error {
	return writeTable(c.stdout, rows)
}

// NoteTable writes aligned columns to stderr. Like Notef, it ignores a failure.
func (c *Console) NoteTable(rows [][]string) {
	_ = writeTable(c.stderr, rows)
}

func writeTable(w io.Writer, rows [][]string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = quote.Printable(cell)
		}
		fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	return table.Flush()
}

// JSONFlag adds --json to a listing.
func JSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON")
}

// PrintJSON writes v to stdout as indented JSON that is safe on a terminal.
func (c *Console) PrintJSON(v any) error {
	var plain, safe strings.Builder
	encoder := json.NewEncoder(&plain)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(v); err != nil {
		return err
	}
	// The encoder escapes only the controls below U+0020.
	for _, r := range plain.String() {
		if r > '~' && quote.Printable(string(r)) != string(r) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	_, err := io.WriteString(c.stdout, safe.String())
	return err
}

// OrEmpty makes a nil slice print as [] in JSON, where it would be null.
func OrEmpty[T any](s []T) []T {
	if s == nil {
		return []T{}
	}
	return s
}

// Count gives "1 file" or "2 files".
func Count[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
