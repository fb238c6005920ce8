#!/usr/bin/env bash
# The manual's tables for OCBench: experiments/ocbench.sh PART ...
# A part is a task, such as block-single-1 or chamber-easy-2, or the name of an option to take away on the first.
set -euf
out=${OUT:-runs/ocbench}

train() {
  local name=$1
  shift
  python -m reform_pl.train -cd experiments -cn ocbench "env.id=$task-v0" "${budget[@]}" "run_dir=$out/$task/$name" "$@"
}

for part in "$@"; do
  task=block-lite-single-task1 budget=(eval.episodes=100)
  case $part in
    block-* | chamber-*)
      IFS=- read -r family kind number <<<"$part"
      task=$family-lite-$kind-task$number
      [ "$kind" = single ] || budget=(data.episodes=1000 eval.episodes=50)
      train reform
      # Both take that run's flows, and without skills IFQL takes its critics too.
      same=(algo=ifql "init=$out/$task/reform" algo.skills=auto algo.expectile=auto)
      train cloning "${same[@]}" steps=1 compile=false algo.candidates=1
      if [ "$family" = chamber ]; then train ifql "${same[@]}" algo.candidates=64; else train ifql "${same[@]}" steps=1 compile=false; fi
      ;;
    bc_steps) train "without-$part" model.bc_steps=0 steps=10000 ;; # About as long as both stages.
    max_shift) train "without-$part" algo.max_shift=null ;;
    *) train "without-$part" "model.$part=false" ;;
  esac
done
