defaults:
  - _command
  - _log@data
  - _self_
  - env: cube-single-noisy
  - algo: reform
  - model: paper
  - device: auto
  - logger: tensorboard
  - experiment: null
  # What an experiment sets for one algorithm alone.
  - optional tuning: ${experiment}-${algo}

task: 1 # Or goals.
seed: 0
steps: null # The paper's count for this env and task.
label: null # The method's name in reports.
run_dir: null # Under runs/, named after the settings.
compile: true
dry_run: false
init: null # A run or checkpoint whose weights this one starts from.
accept_edits: false # Continue a run although the code of your own that it learns by has changed.
score: return_mean # Of the last evaluation. It is what a sweeper such as Optuna's gets.

optimizer:
  _target_: torch.optim.Adam # Its rate is model.lr.

data:
  source: auto
  path: null
  dir: null
  episodes: null
  fallback_episodes: null # To collect where source=auto cannot download. null is the published number.
  seed: 0
  workers: null
  validation_share: null
  url: null
  timeout: 30
  retries: 2

online:
  steps: 0 # In the environment, after the offline updates.
  updates_per_step: 1.0
  share: null # Of each batch, for new data. null is its fraction of all the data.
  focus: 0.0 # Of that new data, for steps after which the reward rose.
  critics_apart: false # The critics draw their own new data, with its failures, whatever the focus.
  bonus: 0.0 # Added to the reward of each new step that succeeds.
  blur: 1.0 # The fraction of model.critic_noise that is kept.
  envs: 4
  eval_every: 10000
  timeout: 300

eval:
  episodes: 32
  every: 100000
  envs: null
  video: false

checkpoint:
  every: 5000
  keep_every: 0 # Also keep a copy for each of this many updates, to compare.

log:
  every: 200

hydra:
  callbacks:
    list_jobs:
      _target_: reform_pl.training.listing.ListJobs
    say_best:
      _target_: reform_pl.training.search.SayBest
  help:
    template: |
      Train a policy from offline data. The same command continues an interrupted run.

        python -m reform_pl.train env=scene-noisy algo=reform task=2
        python -m reform_pl.train experiment=quickstart
        python -m reform_pl.train experiment=cpu env=custom data.path=log.csv
        python -m reform_pl.train -m model=small steps=30000 task=1,2 seed=0,1

      task            1 to 5 on OGBench; or goals, for a policy that is told its goal when it acts
      steps           updates; null is the paper's count
      run_dir         null names a folder under runs/
      label           the method's name in reports
      model           paper, small or cpu
      data.source     official, collect (made here), or auto (official, else collect)
      data.path       a file, folder or pattern to train on; python -m reform_pl.inspect shows how it is read
      data.episodes   how many episodes to collect
      online.steps    steps of fine-tuning in the environment, after the updates
      init            a run whose weights to start from
      eval.episodes   0 skips rollouts
      dry_run         true lists each job with its state, device, data and folder, and runs none
      +callbacks.NAME._target_, +trainer.KEY, optimizer._target_, +scheduler._target_    Lightning's and torch's own

      Choices:

      $APP_CONFIG_GROUPS
      Defaults:

      $CONFIG
      ${hydra.help.footer}
