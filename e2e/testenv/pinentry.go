package testenv

// Pinentry is a script that stands in for GnuPG's passphrase prompt. It answers
// with the file "pin" beside it, cancels if that is empty, and never answers if
// it is missing. It adds a line to the file "asked" for each question.
const Pinentry = `#!/bin/sh
cd "$(dirname "$0")"
echo OK
while read -r command rest; do
	if [ "$command" = GETPIN ]; then
		echo >> asked
		[ -e pin ] || { read -r never; exit; }
		[ -s pin ] || { echo 'ERR 83886179 canceled'; continue; }
		echo "D $(cat pin)"
	fi
	[ "$rest" != pid ] || echo "D $$"
	echo OK
done
`
