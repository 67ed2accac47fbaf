package daemon

import (
	"cmp"
	"slices"
	"testing"

	"github.com/spf13/pflag"
)

func TestEveryFlagReachesTheDaemon(t *testing.T) {
	caller, child := NewOptions(""), NewOptions("")
	caller.Vault, caller.Dir = "/v", "/m"
	if got := caller.args(); !slices.Equal(got, []string{"mount", "/v", "/m"}) {
		t.Errorf("the defaults give %q", got)
	}
	samples := map[string]string{"bool": "true", "duration": "90s"}
	caller.Flags().VisitAll(func(f *pflag.Flag) {
		if err := f.Value.Set(cmp.Or(samples[f.Value.Type()], "7")); err != nil {
			t.Fatal(err)
		}
	})
	if err := child.Flags().Parse(caller.args()); err != nil {
		t.Fatal(err)
	}
	caller.Flags().VisitAll(func(f *pflag.Flag) {
		if got := child.Flags().Lookup(f.Name).Value.String(); got != f.Value.String() {
			t.Errorf("--%s is %s in the daemon, want %s", f.Name, got, f.Value)
		}
	})
}
