# shellcheck shell=bash
on_terminal() { NO_COLOR=1 script -qec "stty cols 80; $*" /dev/null </dev/null | sed -E 's/\r$//; s/.*\r//'; }

long=$(printf 'a-long-name-%.0s' {1..5})
dir=/srv/$long/$long
mkdir -p "$dir/$long"
lfs mount "$dir"
lfs fileset new "${long}s" "$dir/$long"
lfs feed new "${long}s" --name "${long}1" --abort-size 2 --exclude "$long*.tmp" --exclude "$long*.bak"
lfs feed new "${long}s" --name "${long}2" --abort-size 0
for name in {1..500}; do : >"$dir/$long/$name"; done
lfs feed new "${long}s" --name failing --mask create --abort-size 0
touch "$dir/$long/$long"
fails 5 'aside' lfs feed run failing --drain --retries 0 -- false

for query in status 'feed list' "feed getinfo ${long}1" 'feed aside failing' 'fileset list' "fileset getinfo ${long}s" 'llog list'; do
	screen=$(on_terminal lfs "$query")
	(($(wc -L <<<"$screen") <= 80)) || die "lfs $query is too wide:"$'\n'"$screen"
done
screen=$(on_terminal lfs status)
has '^started: +[0-9ms]+ ago$' "$screen"
has '^log: +[0-9.]+ [KM]iB of ' "$screen"
has ' 1,[0-9]{3} ' "$screen"

fails 4 "did you mean 'lfs fileset'" lfs filest list
fails 22 'did you mean RENAME' lfs feed new GLOBAL --mask renmae
fails 2 'did you mean failing' feedcat faling
fails 2 'did you mean GLOBAL' lfs feed new global
has '^feedcat \(llfeed\) [0-9]' "$(feedcat --version)"

# Descriptor 3 is a pipe whose reader has gone.
exec 3> >(:)
wait $!
to_closed_pipe() { "$@" >&3; }
fails 141 '^$' to_closed_pipe feedcat "${long}2" --drain
fails 141 '^$' to_closed_pipe lfs llog print
fails 141 '^$' to_closed_pipe lfs --help

# A stopped server makes any work long.
pid=$(lfs status | sed -n 's/^pid: //p')
kill -STOP "$pid"
lfs fileset getinfo GLOBAL >/dev/null 2>quiet &
piped=$!
script -qfec 'lfs fileset getinfo GLOBAL >/dev/null' progress </dev/null >/dev/null &
await grep -q 'Finding the members\.\.\. 1s' progress
kill -CONT "$pid"
wait $piped $!
same '' "$(cat quiet)"
