#!/usr/bin/env bash
# The manual's tables for OCBench: experiments/ocbench.sh TASK EPISODES [ablations] [KEY=VALUE ...]
#   experiments/ocbench.sh block-lite-single-task1 500
set -euf
task=$1 episodes=$2
shift 2
out=${OUT:-runs/ocbench}/$task

train() {
  local name=$1
  shift
  python -m reform_pl.train -cd experiments -cn ocbench "env.id=$task-v0" "data.episodes=$episodes" \
    "run_dir=$out/$name/seed\${seed}" "$@"
}
reform=(algo.max_shift=1.5 algo.candidates=4)

if [ "${1:-}" = ablations ]; then
  shift
  for key in ${WITHOUT:-model.standardize_actions=false model.contact_features=false model.damp_echoes=false}; do
    train "without-$(cut -d= -f1 <<<"${key#*.}")" "${reform[@]}" "$key" "$@"
  done
  exit
fi
train reform "${reform[@]}" "$@"
# Both take that run's BC flow, and IFQL its critics too, so they differ from it only in how they choose.
same=(algo=ifql algo.guide=false "init=$out/reform/seed\${seed}" steps=1 compile=false)
train ifql "${same[@]}" "$@"
train cloning "${same[@]}" algo.candidates=1 "$@"
