# ReFORM(NoDistill): acts and differentiates through the whole cloning flow.
defaults:
  - reform
  - _self_

name: reform-nodistill
distill: false
