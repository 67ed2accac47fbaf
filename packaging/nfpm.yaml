# Read by packaging/build, in the directory where it has gathered these files.
name: pgpfs
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: utils
priority: optional
maintainer: The pgpfs authors <pgpfs@example.org>
license: MIT
description: |-
  encrypted filesystem made of OpenPGP messages
  pgpfs shows a folder of OpenPGP messages as an ordinary directory. Each file
  is signed by a member, encrypted to all members, and can be recovered with
  gpg alone.
depends:
  - fuse3
suggests:
  - gnupg
contents:
  - { src: pgpfs, dst: /usr/bin/pgpfs }
  # mount(8) looks for its helpers in /sbin.
  - { src: /usr/bin/pgpfs, dst: /sbin/mount.fuse.pgpfs, type: symlink }
  - { src: pgpfs@.service, dst: /usr/lib/systemd/user/pgpfs@.service }
  - { src: man/*.1.gz, dst: /usr/share/man/man1/ }
  - { src: completion.bash, dst: /usr/share/bash-completion/completions/pgpfs }
  - { src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_pgpfs }
  - { src: completion.fish, dst: /usr/share/fish/vendor_completions.d/pgpfs.fish }
  - { src: docs/*.md, dst: /usr/share/doc/pgpfs/ }
  - { src: LICENSE, dst: /usr/share/doc/pgpfs/copyright }
