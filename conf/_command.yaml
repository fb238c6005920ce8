# What every command shares: Hydra writes no files of its own, except one record of each sweep.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  callbacks:
    hide_secrets:
      _target_: reform_pl.runs.secrets.HideSecrets
  run:
    dir: .
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ""
  help:
    footer: "Set any key with key=value. -m key=a,b sweeps; --cfg job shows the result of your overrides."
    template: |
      ${hydra.help.header}
      Defaults:

      $CONFIG
      ${hydra.help.footer}
