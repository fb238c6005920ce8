mlflow:
  _target_: lightning.pytorch.loggers.MLFlowLogger
  experiment_name: reform_pl
  tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,null} # null is mlflow.db in the run folder.
