# shellcheck shell=bash
# A container's dpkg is often set to leave out the manual.
install_deb() { dpkg --path-include='*' --install "$@"; }

mkdir -p lustre/DEBIAN
printf '%s\n' 'Package: lustre-client-utils' 'Version: 1' 'Architecture: all' 'Maintainer: none' \
	'Description: a stand-in' >lustre/DEBIAN/control
dpkg-deb --build lustre
install_deb lustre.deb
fails 1 'llfeed conflicts with lustre-client-utils' install_deb /shared/dist/*.deb
dpkg --purge lustre-client-utils
install_deb /shared/dist/*.deb
