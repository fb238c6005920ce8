defaults:
  - auto
  - _self_

ranks: null # Every GPU of one machine, or two processes on a CPU.
