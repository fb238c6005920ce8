#!/usr/bin/env bash
# The manual's tables for OCBench: experiments/ocbench.sh PART ...
# A part is single, stacking or chamber, or the name of an option to take away on the first of those.
set -euf
out=${OUT:-runs/ocbench}

train() {
  local task=$1 name=$2
  shift 2
  python -m reform_pl.train -cd experiments -cn ocbench "env.id=$task-v0" "run_dir=$out/$task/$name" "$@"
}

compare() {
  local task=$1
  shift
  train "$task" reform "$@"
  # Both take that run's BC flow, and IFQL its critics too, so they differ from it only in how they choose.
  local same=(algo=ifql "init=$out/$task/reform" steps=1 compile=false "$@")
  train "$task" ifql "${same[@]}"
  train "$task" cloning "${same[@]}" algo.candidates=1
}

without() { train block-lite-single-task1 "without-$part" "$@"; }

for part in "$@"; do
  case $part in
    single) compare block-lite-single-task1 ;;
    stacking) compare block-lite-double-task2 data.episodes=1000 eval.episodes=50 ;;
    chamber) compare chamber-lite-easy-task1 eval.episodes=50 ;;
    bc_steps) without model.bc_steps=0 steps=10000 ;; # About as long as both stages.
    max_shift) without algo.max_shift=null ;;
    *) without "model.$part=false" ;;
  esac
done
