// Package kernels tests a mount on kernels that lack features. Each test runs on this
// machine's kernel as it is, and again with the server doing without all that 5.10 lacks.
package kernels
