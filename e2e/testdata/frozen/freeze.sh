#!/bin/bash
# Makes the archives of a new vault format: freeze.sh PGPFS VERSION
#
# Never run it for a format that has been released. Each archive holds a user's
# keys and pins (home), a vault, and the files that the vault must show (plain).
set -euo pipefail
pgpfs=$(realpath "$1") version=$2 out=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'fusermount3 -uqz "$work/mnt" || true; rm -rf "$work"' EXIT

fill() {
	mkdir -p dir/empty x.gpg .git
	echo hello >dir/a.txt
	: >empty
	seq 3000 >several-parts
	echo file >x && echo nested >x.gpg/y && echo head >.git/HEAD
	echo long >"$(printf 'n%.0s' {1..255})"
	echo odd >$'new\nline \xff'
	ln -s dir/a.txt symlink && ln dir/a.txt hardlink && mkfifo fifo
	setfattr -n user.note -v 'on a file' x && setfattr -n user.note -v 'on a directory' dir
	chmod 640 x && chmod 750 dir
	[ "$1" != large ] || { seq 9999 && printf '%01100000d' 0 && seq 9999; } >two-segments
	find . -exec touch -h -d '2026-01-02 03:04:05.123456789Z' {} +
}

begin() { # SIZE PROFILE [init flags]
	rm -rf "${work:?}"/* && mkdir "$work"/{plain,mnt} && cd "$work"
	export PGPFS_HOME=$work/home
	(cd plain && fill "$1")
	echo frozen >passphrase
	"$pgpfs" key generate 'A <a@example.org>' --profile "$2" --passphrase-file passphrase
	as_a init vault "${@:3}"
	as_a import vault plain
}

as_a() { "$pgpfs" "$@" --passphrase-file passphrase; }

finish() {
	tar --format=posix --xattrs --owner=0 --group=0 --numeric-owner -czf "$out/format$version-$1.tar.gz" \
		--exclude='home/logs' --exclude='home/run' home passphrase plain vault "${@:2}"
}

# Format 2 differs only in its log. Each other member has their home in members/.
if [ "$version" = 2 ]; then
	begin small gnupg --hide-names
	as() { PGPFS_HOME=$work/members/$1 "$pgpfs" "${@:2}"; }
	for name in B D R W X; do
		as $name key generate "$name <${name,}@example.org>" --no-passphrase
		as $name key export >$name.asc
	done
	as_a member add vault B.asc --role writer
	as_a member add vault B.asc --role admin
	as B member add vault D.asc --role drop
	as B member add vault W.asc --role writer
	as_a member add vault R.asc
	as_a member add vault X.asc --role drop
	for name in D R W X; do
		echo "written by $name" >plain/by-$name
		as $name import vault plain/by-$name
	done
	as B member add vault R.asc --role reader
	as_a member remove vault x@example.org
	finish roles members
	exit
fi

begin small gnupg
finish default

begin small gnupg --hide-names
PGPFS_HOME=$work/b "$pgpfs" key generate 'B <b@example.org>' --no-passphrase
PGPFS_HOME=$work/b "$pgpfs" key export b@example.org >b.asc
as_a member add vault b.asc
mkdir by-b && echo 'written by B' >by-b/by-b && cp -p by-b/by-b plain/
PGPFS_HOME=$work/b "$pgpfs" import vault by-b
as_a member remove vault b@example.org
finish hidden

begin large rfc9580
finish rfc9580

begin large gnupg
"$pgpfs" mount --foreground --passphrase-file passphrase vault mnt &
daemon=$!
until mountpoint -q mnt; do sleep 0.1; done
exec 3<>mnt/two-segments
printf 'journaled' >&3
touch -r plain/x mnt/two-segments
printf 'journaled' | dd of=plain/two-segments conv=notrunc status=none
touch -r plain/x plain/two-segments
sync mnt/two-segments
kill -KILL "$daemon"
wait "$daemon" || true
exec 3>&-
fusermount3 -uz mnt
compgen -G 'vault/.pgpfs/work/.pgpfs-*.journal' >/dev/null
finish journal
