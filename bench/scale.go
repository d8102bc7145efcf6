package main

import (
	"errors"
	"fmt"
	"strings"
)

func (r *rig) measureScale() error {
	var perOp, memory []string
	for _, files := range []int{100_000, 1_000_000} {
		err := r.withVolume("mount", filler(files), func(v *volume) error {
			took, err := v.churnAmong(files)
			perOp = append(perOp, took)
			memory = append(memory, fmt.Sprintf("%.0f MiB", v.memory("VmRSS")))
			return err
		})
		if err != nil {
			return err
		}
	}
	r.report("Churn per file among 100,000 and 1,000,000 cached files, "+
		"a tenth of them added to the fileset one by one", strings.Join(perOp, ", "))
	r.report("Server memory then", strings.Join(memory, ", "))
	return nil
}

func (v *volume) churnAmong(files int) (string, error) {
	members := []string{v.dir + "/d0"}
	for i := 0; i < files; i += 10 {
		members = append(members, fileName(v.dir, i))
	}
	// find makes the kernel, and so the server, hold every file.
	err := errors.Join(v.client.FilesetNew(v.rig.ctx, "many", members...), v.rig.run("find", v.dir, "-size", "+1"))
	if err != nil {
		return "", err
	}
	feed, err := v.newFeed("many", usualMask)
	if err == nil {
		err = v.follow(feed)
	}
	if err != nil {
		return "", err
	}
	took, err := v.timePerFile(members[0])
	return took, errors.Join(err, v.checkArrived(v.rig.opts.rounds*(churnFiles+1)))
}
