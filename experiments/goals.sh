#!/usr/bin/env bash
# Goals, as docs/results.md reports them. Name some of the runs, or none for all.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PYTHONPATH="$here:$here/../tests:${PYTHONPATH:-}"
mkdir -p runs/goals

for name in ${*:-cube-single cube-double cube-triple cube-quadruple scene antmaze-large fetch cupboard ifql}; do
  log=runs/goals/$name.npz
  case $name in
    ifql) given=(experiment=cpu "algo=$name" steps=20000 task=goals env=cube-single-noisy data.source=collect data.episodes=200) ;;
    fetch)
      [ -e "$log" ] || python "$here/fetch.py" "$log"
      given=(experiment=plan task=goals env=custom "data.path=$log" env.id=fetch:NoisyFetch-v0) ;;
    cupboard)
      [ -e "$log" ] || python -c "import cupboard; cupboard.write('$log')"
      given=(experiment=plan env=custom "data.path=$log" data.reward=end env.id=cupboard:Cupboard-v0) ;;
    cube-triple) given=(experiment=plan task=goals "env=$name-clean" data.source=collect data.episodes=100) ;;
    *) given=(experiment=plan task=goals "env=$name-clean" data.source=collect data.episodes=200) ;;
  esac
  python -m reform_pl.train "${given[@]}" device.threads=1 eval.envs=1 "eval.episodes=${EPISODES:-250}" \
    "run_dir=runs/goals/$name"
done
