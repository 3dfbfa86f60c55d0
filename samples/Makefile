# lowrank in a build. `make` or `make -j` writes a few results into out/, and a second `make` does nothing.
# A missed tolerance stops the build: try `make -B CAP=5`. `make bench` runs the benchmarks, at small sizes.

LOWRANK ?= lowrank
TOL ?= 1e-6
CAP ?= 200
SUITES ?= fixed-precision speed accuracy single-pass indicator plain-ei peers start-up response growth arrays datasets images out-of-core reading formats

.PHONY: all bench clean
.DELETE_ON_ERROR:

all: out/new-scores.csv out/plume.json out/kernel.json out/terms.json out/hills.json

out/plume.lrk: plume.npy | out
	$(LOWRANK) compress $< --max-error 0.001 -o $@

out/kernel.qb.npz: kernel.npy | out
	$(LOWRANK) factor $< --tol $(TOL) --max-rank $(CAP) -o $@

out/terms.svd.npz: terms.mtx | out
	$(LOWRANK) svd $< --center --tol 0.9 --dtype float32 -o $@

out/assays.pca/model.npz: assays.csv | out
	$(LOWRANK) pca $< --scale -o $(@D)

out/new-scores.csv: out/assays.pca/model.npz new-assays.csv
	$(LOWRANK) project $^ -o $@

out/hills.lrk: hills.png | out
	$(LOWRANK) compress-image $< --psnr 35 -o $@

out/plume.json: plume.npy out/plume.lrk
out/kernel.json: kernel.npy out/kernel.qb.npz
out/terms.json: terms.mtx out/terms.svd.npz
out/hills.json: hills.png out/hills.lrk
out/plume.json out/kernel.json out/terms.json out/hills.json:
	$(LOWRANK) evaluate $^ --json > $@

# One at a time even under -j, or they would time each other.
ifneq ($(filter bench out/bench-%,$(MAKECMDGOALS)),)
.NOTPARALLEL:
endif
bench: $(SUITES:%=out/bench-%.csv)

out/bench-%.csv: | out
	$(LOWRANK) bench $* --quick -o $@

out:
	mkdir -p $@

clean:
	rm -rf out
