#!/bin/sh
# Trains the policies of one dataset, ranks them, and scores them: experiments/ranking_study.sh DATASET [PUSHT.zarr]
set -e
train() { name=$1; shift; python -m reform_pl.train seed=100 eval.episodes=0 checkpoint.keep_every=1000 $data "$@" run_dir="runs/$dataset/$name"; }
at() { name=$1; shift; for step; do runs="${runs:+$runs,}runs/$dataset/$name/checkpoints/step-$(printf %08d "$step").ckpt"; done; }
dataset=$1 runs= small="model=small compile=false"

case $dataset in
cube-single-noisy)
    data="env=$dataset data.source=collect data.episodes=100"
    train ifql experiment=cpu algo=ifql algo.candidates=4 "model.hidden_dims=[128,128,128]" steps=8000; at ifql 1000 2000 4000 8000
    train quick experiment=quickstart; at quick 2000 4000 8000 14000 18000 ;;
cube-single-clean)
    data="env=$dataset data.source=collect data.episodes=200 task=2"
    train ifql experiment=cpu algo=ifql algo.candidates=8 steps=14000; at ifql 1000 2000 3000 5000 7000 10000 14000 ;;
pusht)
    data="env=pusht env.mirror=true data.path=$2"
    train ifql experiment=pusht algo=ifql; at ifql 1000 2000 3000 4000 6000 8000 12000 ;;
pendulum) # The log of docs/own-data.md
    data="env=custom env.id=Pendulum-v1 data.path=pendulum.csv"
    train ifql model=small algo=ifql algo.candidates=4 steps=3000; at ifql 1000 2000 3000
    train reform-tanh model=small algo=reform-tanh steps=4000; at reform-tanh 1000 2000 3000 4000 ;;
*) echo "DATASET is cube-single-noisy, cube-single-clean, pusht or pendulum" >&2; exit 1 ;;
esac
train bc $small algo=bc steps=3000; at bc 3000
# Nothing holds these two to the data.
train reform-u $small algo=reform-u steps=2000; at reform-u 2000
train fql $small algo=fql algo.alpha=0.3 steps=2000; at fql 2000

python -m reform_pl.compare "runs=[$runs]" out="ranking/$dataset"
python "$(dirname "$0")/ranking_study.py" score "ranking/$dataset"
