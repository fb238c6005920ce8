wandb:
  _target_: lightning.pytorch.loggers.WandbLogger
  project: reform_pl
  offline: false
