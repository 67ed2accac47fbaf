//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"text/template"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// syncthingConfig talks to one peer on loopback. Discovery, relays, NAT
// traversal, upgrades, reports and the web interface are all off.
var syncthingConfig = template.Must(template.New("").Parse(`<configuration version="36">
  <folder id="vault" path="{{.Self.Vault}}" type="sendreceive" rescanIntervalS="1" fsWatcherEnabled="false">
    <device id="{{.Self.ID}}"/>
    <device id="{{.Peer.ID}}"/>
    <minDiskFree unit="%">0</minDiskFree>
    <maxConflicts>10</maxConflicts>
    <pullerPauseS>1</pullerPauseS>
    <pullerDelayS>0</pullerDelayS>
  </folder>
  <device id="{{.Self.ID}}"><address>tcp://{{.Self.Address}}</address></device>
  <device id="{{.Peer.ID}}"><address>tcp://{{.Peer.Address}}</address></device>
  <gui enabled="false"><address>127.0.0.1:0</address></gui>
  <options>
    <listenAddress>tcp://{{.Self.Address}}</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <announceLANAddresses>false</announceLANAddresses>
    <relaysEnabled>false</relaysEnabled>
    <natEnabled>false</natEnabled>
    <stunKeepaliveStartS>0</stunKeepaliveStartS>
    <autoUpgradeIntervalH>0</autoUpgradeIntervalH>
    <urAccepted>-1</urAccepted>
    <crashReportingEnabled>false</crashReportingEnabled>
    <startBrowser>false</startBrowser>
    <setLowPriority>false</setLowPriority>
    <minHomeDiskFree unit="%">0</minHomeDiskFree>
    <reconnectionIntervalS>5</reconnectionIntervalS>
  </options>
</configuration>
`))

// A syncthing is one instance, which shares one vault.
type syncthing struct {
	ID, Address, Vault string

	t       *testing.T
	user    *harness.User
	home    string
	process *harness.Process
}

func newSyncthing(t *testing.T, u *harness.User, vault string) *syncthing {
	t.Helper()
	harness.Must(t, os.MkdirAll(filepath.Join(vault, ".stfolder"), 0o755))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Must(t, err)
	harness.Must(t, listener.Close())
	s := &syncthing{Address: listener.Addr().String(), Vault: vault, t: t, user: u, home: u.NewDir("syncthing")}
	// This makes a key and exits; it opens no connection.
	r := u.Command("syncthing", "generate", "--home", s.home).Run()
	s.ID = regexp.MustCompile(`([A-Z2-7]{7}-){7}[A-Z2-7]{7}`).FindString(r.Stdout + r.Stderr)
	if s.ID == "" {
		t.Fatalf("syncthing printed no device ID: %v", r)
	}
	t.Cleanup(func() {
		if t.Failed() && s.process != nil {
			t.Logf("log of Syncthing for %s:\n%s", vault, s.process.Stdout())
		}
	})
	return s
}

// start writes the whole configuration first, so the defaults are never in force.
func (s *syncthing) start(peer *syncthing) {
	s.t.Helper()
	var config bytes.Buffer
	harness.Must(s.t, syncthingConfig.Execute(&config, map[string]*syncthing{"Self": s, "Peer": peer}))
	harness.WriteFile(s.t, filepath.Join(s.home, "config.xml"), config.Bytes())
	// STMONITORED keeps it to one process.
	s.process = s.user.Command("syncthing", "serve", "--home", s.home, "--no-browser", "--no-restart", "--no-upgrade").
		Env("STMONITORED=yes", "STHASHING=standard").Start()
	harness.Eventually(s.t, func() error {
		if !strings.Contains(s.process.Stdout(), "listener") {
			return errors.New("syncthing is not listening")
		}
		return nil
	})
}

func (s *syncthing) stop() {
	s.process.Signal(unix.SIGTERM)
	s.process.Wait()
}

func TestShareBySyncthing(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		var first, second *syncthing
		tm := newTeam(t, v, func(t *testing.T, a *harness.User, vaultA, vaultB string) func(from, to string) {
			first, second = newSyncthing(t, a, vaultA), newSyncthing(t, a, vaultB)
			first.start(second)
			second.start(first)
			return func(from, to string) {
				t.Helper()
				harness.Eventually(t, func() error {
					sent, errFrom := digestTree(from, ".stfolder")
					received, errTo := digestTree(to, ".stfolder")
					return errors.Join(errFrom, errTo, sameTrees(received, sent))
				})
			}
		})
		tm.editBothWays(t)

		harness.WriteFile(t, tm.a.Path("shared/plan.txt"), "draft")
		tm.toB()
		harness.AwaitFile(t, tm.b.Path("shared/plan.txt"), "draft")
		second.stop()
		harness.WriteFile(t, tm.a.Path("shared/plan.txt"), "A's plan")
		harness.WriteFile(t, tm.b.Path("shared/plan.txt"), "B's plan")
		second.start(first)
		tm.toB()
		for _, m := range []*harness.Mount{tm.a, tm.b} {
			harness.Eventually(t, func() error {
				return bothVersionsKept(t, m.Path("shared"), "plan.txt", []byte("A's plan"), []byte("B's plan"))
			})
		}

		tm.replaceB(t)
	})
}
