package main

import (
	"cmp"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// namedVolume finds the volume whose top directory or name is the argument, if there is one.
func namedVolume(env *cli.Env, args []string) (llapi.Volume, error) {
	if len(args) == 0 {
		return llapi.Resolve(env.Target)
	}
	volume, err := llapi.ResolveTop(env.Target, args[0])
	if err != nil {
		return volume, err
	}
	return volume, checkSameVolume(env, volume)
}

// checkSameVolume refuses a --volume that names another volume than the command's argument does.
func checkSameVolume(env *cli.Env, volume llapi.Volume) error {
	if env.Target.Volume == "" {
		return nil
	}
	if chosen, err := llapi.Resolve(env.Target); err != nil || chosen != volume {
		return cmp.Or(err, cli.Usagef("--volume and DIR name different volumes"))
	}
	return nil
}

// chosenVolumes returns the volume that the user named, or else all. There is at least one.
func chosenVolumes(target llapi.Target, args []string) ([]llapi.Volume, error) {
	if target.Volume == "" && len(args) > 0 {
		target.Volume = args[0]
	}
	if target.Volume == "" && target.EnvVolume == "" {
		if volumes, err := llapi.Volumes(target.RuntimeDir); err != nil || len(volumes) > 0 {
			return volumes, err
		}
	}
	volume, err := llapi.Resolve(target)
	return []llapi.Volume{volume}, err
}

// volumeAround returns the volume that holds a path, whatever --volume says.
func volumeAround(env *cli.Env, path string) (llapi.Volume, error) {
	target := env.Target
	target.Volume = ""
	target.Path = path
	return llapi.Resolve(target)
}
