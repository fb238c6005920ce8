#!/usr/bin/env bash
# experiment=cpu on the paper's 40 tasks: experiments/cpu-40.sh DATASET ... See docs/results.md.
# Each dataset takes one core. Its first task fits the stages, and the other four reuse them.
set -euf
for dataset in "$@"; do
  case $dataset in
    scene-noisy) episodes=1000 ;;
    antmaze-* | cube-double-clean) episodes=300 ;;
    cube-single-*) episodes=100 ;;
    *) episodes=200 ;;
  esac
  out=${OUT:-runs/cpu-40}/$dataset
  given=(experiment=cpu "env=$dataset" data.source=collect "data.episodes=$episodes" device.threads=1)
  python -m reform_pl.train "${given[@]}" task=1 "run_dir=$out/task1"
  python -m reform_pl.train -m "${given[@]}" task=2,3,4,5 "init=$out/task1" "run_dir=$out/task\${task}"
done
