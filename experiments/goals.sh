#!/usr/bin/env bash
# Plans for goals, as docs/results.md reports them. Name some of the runs, or none for all.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PYTHONPATH="$here:$here/../tests:${PYTHONPATH:-}"
mkdir -p runs/goals

for name in ${*:-cube-single cube-double cube-triple cube-quadruple scene antmaze-large puzzle-3x3 puzzle-4x4 fetch cupboard}; do
  log=runs/goals/$name.npz
  case $name in
    fetch)
      [ -e "$log" ] || python "$here/fetch.py" "$log"
      given=(task=goals env=custom "data.path=$log" env.id=fetch:NoisyFetch-v0) ;;
    cupboard)
      [ -e "$log" ] || python -c "import cupboard; cupboard.write('$log')"
      given=(env=custom "data.path=$log" data.reward=end env.id=cupboard:Cupboard-v0) ;;
    cube-triple) given=(task=goals "env=$name-clean" data.source=collect data.episodes=100) ;;
    puzzle-*) given=(task=goals "env=$name-clean" data.source=collect data.episodes=50) ;;
    *) given=(task=goals "env=$name-clean" data.source=collect data.episodes=200) ;;
  esac
  python -m reform_pl.train experiment=plan "${given[@]}" device.threads=1 eval.envs=1 "eval.episodes=${EPISODES:-250}" \
    "run_dir=runs/goals/$name"
done
