// Package e2e tests the built pgpfs binary from outside, with real mounts and
// real peer programs. It exports nothing; the helpers are in internal/harness.
//
// These environment variables change a run:
//
//	PGPFS_TEST_BINARY   test this binary instead of building one
//	PGPFS_TEST_RELEASE  a released binary, to share vaults with
//	PGPFS_TEST_TIMEOUT  how long one command, mount or test may take (default 3m)
//	PGPFS_TEST_OPS      operations in each model test
//	PGPFS_TEST_ROUNDS   rounds in each kill loop
//	PGPFS_TEST_SEED     seed of both (default 1)
//	TMPDIR              where vaults and mount points go
package e2e
