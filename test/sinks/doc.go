// Package sinks tests lfs feed run and lfs sink through the real programs.
package sinks
