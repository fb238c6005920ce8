#!/usr/bin/env bash
# The held-out tasks of metaworld-tasks.yaml, as docs/results.md reports them.
#   experiments/metaworld-wide.sh camera|positions|blind|rough TASK...
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PYTHONPATH="$here:${PYTHONPATH:-}"
eyes=$1 && shift

for task; do
  given=(env=metaworld "env.id=$task" data.source=collect)
  case $eyes in
    camera) given+=(+env.options.degrees=60) ;;
    positions) given+=(+env.options.positions=true 'data.cameras=[]') ;;
    blind) given+=('data.cameras=[]') ;;
    rough)
      log=runs/metaworld-wide/$task/rough-log
      [ -e "$log/0024.npz" ] || python "$here/rough.py" "$task" "$log"
      given=(env=custom env.id=rough:Rough-v0 "+env.options.task=$task" "data.path=$log" data.validation_share=0) ;;
    *) echo "Choose camera, positions, blind or rough." >&2 && exit 1 ;;
  esac
  python -m reform_pl.train experiment=cpu algo=bc steps=4000 compile=false "${given[@]}" eval.episodes=30 \
    device.threads=1 eval.envs=1 "run_dir=runs/metaworld-wide/$task/$eyes"
done
