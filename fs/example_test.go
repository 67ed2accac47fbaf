package fs_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"pgpfs/blockstore"
	"pgpfs/fs"
	"pgpfs/keys"
)

// This makes a key and a vault, mounts it, and has another program use it.
func ExampleMount() {
	if err := mountAndGreet(); err != nil {
		fmt.Println(err)
	}
	// Output:
	// hello
	// stored as greeting.gpg
}

func mountAndGreet() (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	vaultDir, mountDir := filepath.Join(dir, "vault"), filepath.Join(dir, "plain")

	// A real program would use keys.OpenHome, and Home.Open for an existing vault.
	home := keys.OpenHomeAt(filepath.Join(dir, "home"))
	if _, err := home.Generate(keys.GenerateOptions{UserID: "A <a@example.org>", NoPassphrase: true}); err != nil {
		return err
	}
	access, err := home.Create(ctx, vaultDir, keys.CreateOptions{})
	if err != nil {
		return err
	}
	if err := os.Mkdir(mountDir, 0o700); err != nil {
		return err
	}
	vault, err := blockstore.Open(access, blockstore.Options{})
	if err != nil {
		return err
	}
	server, err := fs.Mount(vault, mountDir, fs.Options{})
	if err != nil {
		return errors.Join(err, vault.Close())
	}

	output, err := exec.CommandContext(ctx, "sh", "-c", `cd "$0" && echo hello >greeting && cat greeting`, mountDir).Output()
	if err := errors.Join(err, server.Shutdown(), server.Wait()); err != nil {
		return err
	}
	fmt.Print(string(output))
	stored, err := filepath.Glob(filepath.Join(vaultDir, "*.gpg"))
	for _, name := range stored {
		fmt.Println("stored as", filepath.Base(name))
	}
	return err
}
