defaults:
  - _command
  - _self_

run: ???
host: 127.0.0.1
port: 8000
max_step: null
tolerance: 0.5
record: null
play: null
pause: 2.0
seed: null
candidates: null
threads: 1
max_message_mb: 32
plugin: null # A module to import, for an algorithm of your own.

hydra:
  help:
    header: |
      Answer a robot's observations with safe commands, in openpi's websocket protocol.

        python -m reform_pl.serve run=RUN_FOLDER port=8000

      run          a run folder, or a checkpoint file
      host         any but loopback needs a key, in the environment variable REFORM_PL_API_KEY
      port         0 takes a free one
      max_step     the most that an action may change in a step: a number, or one for each entry; null is as in the log
      tolerance    how far outside the log an observation may lie, in widths of its range; null refuses none
      record       a folder in which to keep what is seen and commanded, for data.path
      play         how many actions of each chunk to send; null is as the run did
      pause        the seconds of silence that end an episode
      seed         of each connection's noise; null is random
      candidates   act with the best of this many samples under the critics; null is as the run did
