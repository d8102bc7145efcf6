// Package guest holds the tests that need a whole machine: systemd, fstab, reboots
// and the kernel's NFS server. They change that machine freely, so they are behind
// the build tag guest, and refuse to run anywhere but in the guest of make test-guest.
//
// Each test has a process of its own, and runs the programs that the package
// installed. Tests share the machine, so each undoes what it did to it.
package guest
