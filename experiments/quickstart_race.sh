#!/usr/bin/env bash
# The quickstart's training, in turn with a clone of version 0.1, on an idle machine whose caches are warm.
#   experiments/quickstart_race.sh CLONE FOLDER
set -euo pipefail
for seed in 0 1 2; do
  train=(python -m reform_pl.train experiment=quickstart "seed=$seed" eval.episodes=0)
  PYTHONPATH="$1/src" "${train[@]}" "run_dir=$2/0.1/seed$seed"
  "${train[@]}" "run_dir=$2/now/seed$seed"
done
