// Package crash holds real servers to their promises: through kills, power
// failures, full disks and damage.
package crash
