package control

import (
	"errors"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"pgpfs/cmd/pgpfs/internal/mounts"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serve(t *testing.T, vault, device string) {
	t.Helper()
	s, err := Listen(vault)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	s.Serve(Hello{Device: device}, func(r Request) Reply {
		return Reply{Unsaved: []string{device + string(r) + "\xff"}}
	})
}

func TestEachMountOfAVaultFindsItsOwnDaemon(t *testing.T) {
	vault := t.TempDir() + strings.Repeat("/long", 100)
	devices := []string{"0:1", "0:2"}
	for _, device := range devices {
		serve(t, vault, device)
	}
	for _, device := range devices {
		c, err := Dial(mounts.Mount{Source: vault, Device: device, Owner: os.Geteuid()})
		if err != nil {
			t.Fatal(err)
		}
		sent := c.Send(Status)
		reply, err := c.Receive()
		if err := errors.Join(sent, err, c.Close()); err != nil {
			t.Fatal(err)
		}
		if want := device + "status\xff"; reply.Unsaved[0] != want {
			t.Errorf("got %q, want %q", reply.Unsaved, want)
		}
	}
}

func TestDialAcceptsOnlyTheOwnerOfTheMount(t *testing.T) {
	vault := t.TempDir()
	serve(t, vault, "0:1")
	_, err := Dial(mounts.Mount{Source: vault, Device: "0:1", Owner: os.Geteuid() + 1})
	if !errors.Is(err, ErrNoDaemon) {
		t.Errorf("got %v, want %v", err, ErrNoDaemon)
	}
}
