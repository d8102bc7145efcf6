# shellcheck shell=bash
has '^lustre-client$' "$(rpm --query --conflicts --package /shared/dist/*.rpm)"
rpm --install --nodeps /shared/dist/*.rpm
# Debian does not look where RPM systems keep their libraries.
export PKG_CONFIG_PATH=/usr/lib64/pkgconfig LD_LIBRARY_PATH=/usr/lib64 LIBRARY_PATH=/usr/lib64
