defaults:
  - _command
  - _self_

run: ???
format: null
out: null
candidates: null
limits: true
plugin: null # A module to import, for an algorithm of your own.

hydra:
  help:
    header: |
      Write a policy as one graph, (observation, noise) -> action, that runs without this package.

        python -m reform_pl.export run=RUN_FOLDER format=onnx out=policy.onnx

      run          a run folder, or a checkpoint file
      format       onnx, pt2 (torch.export), or lerobot (a folder for our plugin); null goes by the name of out, else onnx
      candidates   act with the best of this many samples under the critics; null is as the run did
      limits       false leaves out the limits of the log's commands, as for a base that algo=steer will steer
      out          null is policy.FORMAT, or lerobot, in the run folder
