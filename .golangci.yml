version: "2"

run:
  allow-parallel-runners: true

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      # Imports only go down: cmd/pgpfs > fs > blockstore > keys > openpgp.
      rules:
        openpgp:
          files: ["${base-path}/openpgp/**"]
          deny:
            - { pkg: pgpfs/keys, desc: openpgp is the lowest layer }
            - { pkg: pgpfs/blockstore, desc: openpgp is the lowest layer }
            - { pkg: pgpfs/fs, desc: openpgp is the lowest layer }
            - { pkg: github.com/hanwen/go-fuse, desc: only fs speaks FUSE }
        keys:
          files: ["${base-path}/keys/**"]
          deny:
            - { pkg: pgpfs/blockstore, desc: keys lies below blockstore }
            - { pkg: pgpfs/fs, desc: keys lies below fs }
            - { pkg: github.com/hanwen/go-fuse, desc: only fs speaks FUSE }
        # In keys/internal a package imports only those in the rows below its own in docs/architecture.md.
        keys-membership:
          files: ["${base-path}/keys/internal/{membership,plain,recovery}/**", "!$test"]
          deny:
            - { pkg: pgpfs/keys/internal/membership, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/plain, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/recovery, desc: it is not in a lower row }
        keys-roster:
          files: ["${base-path}/keys/internal/{roster,secrets,logstore}/**", "!$test"]
          deny:
            - { pkg: pgpfs/keys/internal/membership, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/plain, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/roster, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/secrets, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/logstore, desc: it is not in a lower row }
        keys-keyring:
          files: ["${base-path}/keys/internal/{keyring,ledger,gpgid}/**", "!$test"]
          deny:
            - { pkg: pgpfs/keys/internal/membership, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/plain, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/roster, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/secrets, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/logstore, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/keyring, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/ledger, desc: it is not in a lower row }
            - { pkg: pgpfs/keys/internal/gpgid, desc: it is not in a lower row }
        keys-passphrase:
          files: ["${base-path}/keys/internal/passphrase/**", "!$test"]
          list-mode: lax
          allow:
            - pgpfs/keys/internal/fault
            - pgpfs/keys/internal/cert
            - pgpfs/keys/internal/gnupg
            - pgpfs/keys/internal/safefile
            - pgpfs/keys/internal/durable
            - pgpfs/keys/internal/text
          deny:
            - { pkg: pgpfs/keys/internal, desc: it is not in a lower row }
        keys-fault:
          files: ["${base-path}/keys/internal/fault/**", "!$test"]
          list-mode: lax
          allow:
            - pgpfs/keys/internal/cert
            - pgpfs/keys/internal/gnupg
            - pgpfs/keys/internal/safefile
            - pgpfs/keys/internal/durable
            - pgpfs/keys/internal/text
          deny:
            - { pkg: pgpfs/keys/internal, desc: it is not in a lower row }
        keys-cert:
          files: ["${base-path}/keys/internal/{cert,gnupg}/**", "!$test"]
          list-mode: lax
          allow:
            - pgpfs/keys/internal/safefile
            - pgpfs/keys/internal/durable
            - pgpfs/keys/internal/text
          deny:
            - { pkg: pgpfs/keys/internal, desc: it is not in a lower row }
        keys-safefile:
          files: ["${base-path}/keys/internal/{safefile,durable,text}/**", "!$test"]
          deny:
            - { pkg: pgpfs/keys/internal, desc: it is not in a lower row }
        blockstore:
          files: ["${base-path}/blockstore/**"]
          deny:
            - { pkg: pgpfs/fs, desc: blockstore lies below fs }
            - { pkg: github.com/hanwen/go-fuse, desc: only fs speaks FUSE }
        # Likewise in blockstore/internal.
        blockstore-check:
          files: ["${base-path}/blockstore/internal/{check,rekey,transfer,recovery}/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
        blockstore-vfs:
          files: ["${base-path}/blockstore/internal/vfs/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
        blockstore-openfile:
          files: ["${base-path}/blockstore/internal/{openfile,job}/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/vfs, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/openfile, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/job, desc: it is not in a lower row }
        blockstore-replay:
          files: ["${base-path}/blockstore/internal/{replay,special,measure,prefetch}/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/vfs, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/openfile, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/job, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/replay, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/special, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/measure, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/prefetch, desc: it is not in a lower row }
        blockstore-tree:
          files: ["${base-path}/blockstore/internal/tree/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/vfs, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/openfile, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/job, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/replay, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/special, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/measure, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/prefetch, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/tree, desc: it is not in a lower row }
        blockstore-inode:
          files: ["${base-path}/blockstore/internal/inode/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/vfs, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/openfile, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/job, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/replay, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/special, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/measure, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/prefetch, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/tree, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/inode, desc: it is not in a lower row }
        blockstore-message:
          files: ["${base-path}/blockstore/internal/{message,listing}/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal/check, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/rekey, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/transfer, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/recovery, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/vfs, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/openfile, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/job, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/replay, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/special, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/measure, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/prefetch, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/tree, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/inode, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/message, desc: it is not in a lower row }
            - { pkg: pgpfs/blockstore/internal/listing, desc: it is not in a lower row }
        blockstore-members:
          files: ["${base-path}/blockstore/internal/{members,workdir,hardlinks,folder,room}/**", "!$test"]
          list-mode: lax
          allow:
            - pgpfs/blockstore/internal/backing
            - pgpfs/blockstore/internal/machine
            - pgpfs/blockstore/internal/names
            - pgpfs/blockstore/internal/journal
            - pgpfs/blockstore/internal/lineage
            - pgpfs/blockstore/internal/overlay
            - pgpfs/blockstore/internal/xattrs
            - pgpfs/blockstore/internal/symlinks
            - pgpfs/blockstore/internal/plaintree
            - pgpfs/blockstore/internal/flock
            - pgpfs/blockstore/internal/report
          deny:
            - { pkg: pgpfs/blockstore/internal, desc: it is not in a lower row }
        blockstore-backing:
          files: ["${base-path}/blockstore/internal/{backing,machine}/**", "!$test"]
          list-mode: lax
          allow:
            - pgpfs/blockstore/internal/names
            - pgpfs/blockstore/internal/journal
            - pgpfs/blockstore/internal/lineage
            - pgpfs/blockstore/internal/overlay
            - pgpfs/blockstore/internal/xattrs
            - pgpfs/blockstore/internal/symlinks
            - pgpfs/blockstore/internal/plaintree
            - pgpfs/blockstore/internal/flock
            - pgpfs/blockstore/internal/report
          deny:
            - { pkg: pgpfs/blockstore/internal, desc: it is not in a lower row }
        blockstore-names:
          files: ["${base-path}/blockstore/internal/{names,journal,lineage,overlay,xattrs,symlinks,plaintree,flock,report}/**", "!$test"]
          deny:
            - { pkg: pgpfs/blockstore/internal, desc: it is not in a lower row }
        fs:
          files: ["${base-path}/fs/**", "!$test"]
          deny:
            - { pkg: pgpfs/openpgp, desc: fs does no cryptography }
            - { pkg: github.com/ProtonMail/go-crypto, desc: fs does no cryptography }
        # Inside cmd/pgpfs a package imports only those below it in docs/architecture.md.
        cmd-commands:
          files: ["${base-path}/cmd/pgpfs/internal/**"]
          deny:
            - { pkg: pgpfs/cmd/pgpfs/internal/keycmd, desc: only main imports this }
            - { pkg: pgpfs/cmd/pgpfs/internal/msgcmd, desc: only main imports this }
            - { pkg: pgpfs/cmd/pgpfs/internal/vaultcmd, desc: only main imports this }
            - { pkg: pgpfs/cmd/pgpfs/internal/mountcmd, desc: only main imports this }
            - { pkg: pgpfs/cmd/pgpfs/internal/fstab, desc: only main imports this }
        cmd-daemon:
          files: ["${base-path}/cmd/pgpfs/internal/**", "!${base-path}/cmd/pgpfs/internal/{mountcmd,fstab}/**"]
          deny:
            - { pkg: pgpfs/cmd/pgpfs/internal/daemon, desc: only mountcmd and fstab import the daemon }
        cmd-helpers:
          files: ["${base-path}/cmd/pgpfs/internal/{vaultkeys,mountpoint,control}/**"]
          list-mode: lax
          allow:
            - pgpfs/cmd/pgpfs/internal/cli
            - pgpfs/cmd/pgpfs/internal/exit
            - pgpfs/cmd/pgpfs/internal/mounts
          deny:
            - { pkg: pgpfs/cmd/pgpfs/internal, desc: this package imports only cli and the lowest layer }
        cmd-cli:
          files: ["${base-path}/cmd/pgpfs/internal/cli/**"]
          list-mode: lax
          allow:
            - pgpfs/cmd/pgpfs/internal/exit
          deny:
            - { pkg: pgpfs/cmd/pgpfs/internal, desc: cli imports only exit }
        cmd-lowest:
          files: ["${base-path}/cmd/pgpfs/internal/{exit,mounts,logfile}/**"]
          list-mode: lax
          deny:
            - { pkg: pgpfs/cmd/pgpfs/internal, desc: this is the lowest layer of the command }
        all:
          deny:
            - { pkg: golang.org/x/crypto/openpgp, desc: deprecated; use github.com/ProtonMail/go-crypto }
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^(fmt\.Print(f|ln)?|print(ln)?|os\.Std(out|err))$
          msg: only cmd/pgpfs prints
        - pattern: ^(os\.Exit|log\.(Fatal|Panic|Print)(f|ln)?)$
          msg: only cmd/pgpfs prints or exits; return an error
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests print in examples and exit in TestMain.
      - path: ^cmd/pgpfs/|^e2e/|_test\.go$
        linters: [forbidigo]
      # A deferred Close ends a read or backs up a Close that is checked.
      - source: ^\s*defer .*\.Close\(\)$
        linters: [errcheck]

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
