# shellcheck shell=bash
same '' "$(lfs __complete feed destroy '' 2>/dev/null | grep -v '^:')"
mkdir /srv/other
lfs mount /srv/data
lfs mount /srv/other
lfs fileset new projects /srv/data
lfs feed new projects --name nightly --volume data --abort-size 0
lfs feed new GLOBAL --name elsewhere --volume other --abort-size 0
export LFS_VOLUME=data

in_bash() (
	set +e
	# shellcheck source=/dev/null
	. /usr/share/bash-completion/bash_completion
	read -ra COMP_WORDS <<<"$1"
	_completion_loader "${COMP_WORDS[0]}"
	COMP_LINE=$1 COMP_POINT=${#1} COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
	"__start_${COMP_WORDS[0]}" 2>/dev/null
	echo "${COMPREPLY[*]}"
)

same nightly "$(in_bash 'lfs feed destroy n')"
same nightly "$(in_bash 'lfs sink postgres n')"
same nightly "$(in_bash 'feedcat n')"
same elsewhere "$(in_bash 'feedcat --volume other e')"
same projects "$(in_bash 'lfs feed new p')"
same projects "$(in_bash 'lfs fileset add p')"
same '' "$(in_bash 'lfs fileset new p')"
same other "$(in_bash 'lfs feed list --volume o')"
same other "$(in_bash 'lfs changelog o')"
same /srv/other "$(in_bash 'lfs umount /srv/o')"
same 'create\,write' "$(in_bash 'lfs feed new projects --mask create,w')"

same nightly "$(fish -c 'complete --do-complete "lfs feed getinfo n"')"
same nightly "$(fish -c 'complete --do-complete "feedcat n"')"

# zsh completes only in its line editor, so a tab is typed at it.
echo 'fpath+=(/usr/share/zsh/site-functions); autoload -U compinit; compinit -u; PS1=ready' >.zshrc
# shellcheck disable=SC2094 # The typist watches the screen.
{
	await grep -q ready screen
	printf 'lfs feed getinfo nig\t >completed; exit\n'
	await test -s completed
} | TERM=xterm script -qfec zsh screen >/dev/null
has '^name: nightly$' "$(cat completed)"
