# package.sh runs nfpm in a directory that has the installed files under root/.
name: llfeed
version: ${VERSION}
arch: ${GOARCH}
platform: linux
section: admin
maintainer: The llfeed project
description: |
  durable changelogs and feeds for any Linux directory
  llfeed records what happens to the files in a directory, and delivers that
  through feeds that replay after a crash. It has the programs lfs and feedcat
  and the library libllapi. It is independent of the Lustre project.

contents:
  - src: root/usr/
    dst: /usr

scripts:
  postinstall: refresh.sh
  postremove: refresh.sh

# Lustre's packages have an lfs too.
overrides:
  deb:
    depends: ["libc6 (>= ${GLIBC})"]
    conflicts: [lustre-client-utils, lustre-server-utils, lustre-utils]
  rpm:
    depends: ["glibc >= ${GLIBC}"]
    conflicts: [lustre-client, lustre]

rpm:
  buildhost: localhost
