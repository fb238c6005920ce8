#!/usr/bin/env bash
# Everything that only a GPU can show, from the root of a clone. Each part skips what OUT already has.
#   experiments/gpu.sh OUT [checks] [speed] [auto] [scene]
# OLD=CLONE also times another version. STEPS=N shortens the scene runs. DEVICE=cpu rehearses it all, at a tiny size.
set -uo pipefail
out=${1:?Name a folder for the results.}
shift
parts=${*:-checks speed auto scene} device=${DEVICE:-cuda} small=() few=()
if [ "$device" = cpu ]; then
  small=(model=small 'model.hidden_dims=[8]' model.flow_steps=2)
  few=(data.episodes=2 steps=20 eval.episodes=1 env.horizon=5 compile=false)
fi
mkdir -p "$out"

checks() {
  REFORM_PL_TEST_DEVICE=$device python -m pytest -n "${WORKERS:-8}" --tb=short --show-capture=no \
    tests/training/test_gpu.py tests/agents/test_devices.py | tee "$out/checks.log"
}

speed() {
  local bench=(python -m reform_pl.bench "device=$device" "${small[@]}") warm
  warm=$(mktemp -d)
  # Compiling takes longer than timing, so the variants are compiled side by side and then timed one at a time.
  for precision in tf32 bf16; do
    for part in parts=[tuned] 'parts=[stacked] stacks=[1]' 'parts=[stacked] stacks=[15]'; do
      # shellcheck disable=SC2086
      [ -e "$out/$precision.json" ] || (set -f; "${bench[@]}" "device.precision=$precision" $part rounds=1 seconds=0.01 \
        "out=$warm/$BASHPID.json") >/dev/null &
    done
  done
  wait
  for precision in tf32 bf16; do
    [ -e "$out/$precision.json" ] || "${bench[@]}" "device.precision=$precision" 'parts=[eager,tuned,stacked]' rounds=5 \
      seconds=0.5 "out=$out/$precision.json" || return
  done
  [ -z "${OLD:-}" ] || [ -e "$out/old.json" ] ||
    PYTHONPATH="$OLD/src:${PYTHONPATH:-}" "${bench[@]}" 'parts=[tuned]' rounds=5 seconds=0.5 "out=$out/old.json"
}

# No recipe may be slower with device=auto than on the CPU. The first seed fills the caches.
auto() {
  for recipe in quickstart cpu plan; do
    local brief=()
    [ "$device $recipe" != "cpu plan" ] || brief=(data.episodes=10 algo.skill_steps=50 algo.model_steps=50)
    for where in auto cpu; do
      python -m reform_pl.train -m "experiment=$recipe" "device=$where" data.source=collect data.episodes=100 seed=100,101 \
        "${few[@]}" "${brief[@]}" eval.episodes=0 "run_dir=$out/auto/$recipe-$where/\${seed}" || return
    done
  done
  grep wall_seconds "$out"/auto/*/101/result.json
}

scene() {
  python -m reform_pl.train -m hydra/launcher=stacked env=scene-noisy algo=reform task=1,2,3,4,5 "device=$device" \
    device.precision=bf16 data.source=collect data.episodes=1000 "steps=${STEPS:-null}" eval.every=50000 \
    checkpoint.every=25000 "${small[@]}" "${few[@]}" "run_dir=$out/scene/task\${task}" &&
    python -m reform_pl.report "runs=$out/scene" "out=$out/scene-report"
}

failed=0
for part in $parts; do "$part" || failed=1; done
exit $failed
