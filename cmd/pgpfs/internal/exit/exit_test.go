package exit

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestEachCauseHasItsOwnExitCode(t *testing.T) {
	seen := map[Code]bool{}
	for _, row := range table {
		if seen[row.code] {
			t.Errorf("%d is used twice", row.code)
		}
		seen[row.code] = true
		for _, cause := range row.causes {
			if got := CodeOf(fmt.Errorf("wrapped: %w", cause)); got != row.code {
				t.Errorf("%v gives %d, want %d", cause, got, row.code)
			}
		}
	}
}

func TestEveryCodeIsDocumented(t *testing.T) {
	data, err := os.ReadFile("../../../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	manual := string(data)
	for _, row := range table {
		if line := fmt.Sprintf("| %d | %s |", row.code, row.meaning); !strings.Contains(manual, line) {
			t.Errorf("the manual lacks %s", line)
		}
	}
}
