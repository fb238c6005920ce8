# ReFORM(NoDistill): acts and differentiates through the whole BC flow.
defaults:
  - reform
  - _self_

name: reform-nodistill
distill: false
