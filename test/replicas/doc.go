// Package replicas tests replicas and permits, with real servers on loopback.
package replicas
