#!/usr/bin/env bash
# The manual's curves at the paper's size: experiments/paper-size.sh RUN [OVERRIDE ...]
# RUN is fql, chunks or reform. Each takes minutes on a GPU and hours on a CPU, and the same command continues it.
set -euf
run=${1:?Name a run: fql, chunks or reform.}
shift
case $run in
  fql) given=(env=cube-single-clean task=2 algo=fql steps=60000 eval.every=10000) ;;
  # As in QAM's runs, which also have this discount.
  chunks) given=(env=scene-noisy task=2 algo=reform algo.chunk=5 env.reward=sparse model.discount=0.99 steps=100000 eval.every=12500) ;;
  reform) given=(env=scene-noisy algo=reform eval.every=25000) ;;
esac
python -m reform_pl.train "${given[@]}" data.source=collect data.episodes=1000 eval.episodes=50 \
  "run_dir=${OUT:-runs}/paper-size/$run" "$@"
