//go:build linux

package e2e

import (
	"bytes"
	"compress/flate"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// wantListedAndRead checks the size before the content, since reading corrects it.
func wantListedAndRead(t *testing.T, path, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		info, err := os.Stat(path)
		if err == nil && info.Size() != int64(len(want)) {
			err = fmt.Errorf("%s has size %d, want %d", path, info.Size(), len(want))
		}
		return err
	})
	harness.WantFile(t, path, want)
}

func TestMountShowsPeersMessages(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	vault := k.NewVault()
	plain := strings.Repeat("compressible ", 30_000) + string(harness.Bytes(4, 300_000))
	file := k.NewFile("plain", plain)
	stored := map[string]string{}
	for name, write := range map[string]*harness.Command{
		"by-gpg.gpg":    k.gpg("--encrypt", "--sign", "-r", k.Email, file),
		"hidden.pgp":    k.gpg("--encrypt", "--sign", "-R", k.Email, "--compress-algo", "bzip2", "--cipher-algo", "CAST5", file),
		"by-sq.asc":     k.sq("encrypt", "--recipient-cert", k.cert, "--signer-key", k.secret, file),
		"packet-20.gpg": k.rnp("--encrypt", "--sign", "--aead=ocb", "-r", k.Email, file),
	} {
		stored[name] = write.Run().Stdout
		harness.WriteFile(t, filepath.Join(vault, name), stored[name])
	}

	m := k.Mount(vault)
	for name := range stored {
		wantListedAndRead(t, m.Path(strings.TrimSuffix(name, filepath.Ext(name))), plain)
	}
	k.Sh(`printf more >>"$1"`, m.Path("by-sq")).Run()
	m.Remount()
	harness.WantFile(t, m.Path("by-sq"), plain+"more")
	if entries, err := os.ReadDir(m.Dir); err != nil || len(entries) != len(stored) {
		t.Errorf("after a change the mount lists %v, %v", entries, err)
	}
	delete(stored, "by-sq.asc")
	for name, message := range stored {
		harness.WantFile(t, filepath.Join(vault, name), message)
	}
}

func TestMountReadsGnuPGsPacket20(t *testing.T) {
	t.Parallel()
	vectors := publicVectors(t)
	dir := filepath.Join(filepath.Dir(vectors[0]), "gnupg-rsa-tag20-ocb")
	a := harness.NewUser(t, "A")
	a.Pgpfs("key", "import", dir+"/key").Run()
	vault := a.NewVault("--allow-unsigned")
	harness.WriteFile(t, vault+"/x.asc", harness.ReadFile(t, dir+"/message"))
	wantListedAndRead(t, a.Mount(vault).Path("x"), string(harness.ReadFile(t, dir+"/plain")))
}

func TestMountRefusesUnsignedMessages(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	vault := k.NewVault()
	harness.WriteFile(t, vault+"/unsigned.gpg", k.gpg("--encrypt", "-r", k.Email).Stdin("hello").Run().Stdout)
	stranger := harness.NewUser(t, "B").WithKey()
	harness.WriteFile(t, vault+"/stranger.gpg", stranger.Pgpfs("encrypt", "--sign", "-r", k.cert).Stdin("hello").Run().Stdout)
	names := []string{"unsigned", "stranger"}

	m := k.Mount(vault)
	for _, name := range names {
		if got, err := os.ReadFile(m.Path(name)); err == nil || len(got) > 0 {
			t.Errorf("%s: read %q, %v", name, got, err)
		}
		m.AwaitLog(name, "adopt", "--allow-unsigned")
		wantNoOutput(t, k.Pgpfs("cat", vault, name), codeUnsigned, "adopt", "--allow-unsigned")
	}
	m.Unmount()

	lenient := k.Mount(vault, "--allow-unsigned")
	for _, name := range names {
		wantListedAndRead(t, lenient.Path(name), "hello")
	}
	lenient.Unmount()

	k.Pgpfs("adopt", vault).Args(names...).Run()
	m.Start()
	for _, name := range names {
		wantListedAndRead(t, m.Path(name), "hello")
	}
}

// compressionBomb returns packets that unpack, in two layers, to 16 GiB of zeros.
func compressionBomb(t *testing.T) string {
	t.Helper()
	// Flushed blocks can be repeated, since each refers only to earlier zeros.
	var inner bytes.Buffer
	w, _ := flate.NewWriter(&inner, flate.BestCompression)
	block := func(data []byte) []byte {
		inner.Reset()
		_, err := w.Write(data)
		harness.Must(t, err)
		harness.Must(t, w.Flush())
		return bytes.Clone(inner.Bytes())
	}
	const zipToEnd, literalToEnd = "\xa3\x01", "\xafb"
	start := block(append([]byte(literalToEnd), make([]byte, 1<<20)...))
	zeros := block(make([]byte, 1<<20))

	outer := bytes.NewBufferString(zipToEnd)
	w, _ = flate.NewWriter(outer, flate.BestSpeed)
	_, err := w.Write(slices.Concat([]byte(zipToEnd), start, bytes.Repeat(zeros, 16<<10)))
	harness.Must(t, err)
	harness.Must(t, w.Close())
	return outer.String()
}

func TestPlantedFilesNeitherStallNorPrompt(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	vault, password := k.NewVault("--allow-unsigned"), k.NewFile("password", "pw")
	locked := k.gpg("--symmetric", "--passphrase-file", password, "--s2k-count", "65536").Stdin("hello").Run().Stdout
	argon2 := func(passes, memoryExp byte) string {
		const passwordPacketLen = 15
		return "\xc3\x16\x04\x09\x04" + strings.Repeat("s", 16) + string([]byte{passes, 4, memoryExp}) + locked[passwordPacketLen:]
	}
	planted := map[string]string{
		"bomb":   k.gpg("--encrypt", "-r", k.Email, "--no-literal", "-z", "0").Stdin(compressionBomb(t)).Run().Stdout,
		"locked": locked,
		"argon2": argon2(255, 31),
		"costly": argon2(4, 21),
		"noise":  string(harness.Bytes(5, 100_000)),
		"empty":  "",
	}
	for name, message := range planted {
		harness.WriteFile(t, filepath.Join(vault, name+".gpg"), message)
	}
	wantNoOutput(t, k.Pgpfs("decrypt", vault+"/argon2.gpg"), codeUnsupported, "Argon2", "2 GiB")

	m := k.Mount(vault)
	k.Command("ls", "-l", m.Dir).Run()
	harness.WriteFile(t, m.Path("honest"), "hello")
	harness.WantFile(t, m.Path("honest"), "hello")
	for name := range planted {
		if got, err := os.ReadFile(m.Path(name)); err == nil || len(got) > 0 {
			t.Errorf("%s: read %d bytes, %v", name, len(got), err)
		}
	}
	m.AwaitLog("bomb", "decompresses to more than")
	m.AwaitLog("locked", "needs a password")
	m.Unmount()

	// A password that was handed over is tried, but a listing does not pay for Argon2.
	harness.Must(t, os.Remove(vault+"/bomb.gpg"))
	m = k.Mount(vault, "--passphrase-file", password)
	k.Command("ls", "-l", m.Dir).Run()
	wantListedAndRead(t, m.Path("locked"), "hello")
	_, status, _ := strings.Cut(string(harness.ReadFile(t, fmt.Sprintf("/proc/%d/status", m.Daemon.PID()))), "VmHWM:")
	var peakKiB int
	if _, err := fmt.Sscan(status, &peakKiB); err != nil || peakKiB > 512<<10 {
		t.Errorf("the daemon grew to %d KiB (%v)", peakKiB, err)
	}
}
