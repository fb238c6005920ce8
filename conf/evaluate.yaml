defaults:
  - _command
  - _self_

run: ???
episodes: 50
seed: 0
envs: null
observation_keys: null # Of a dict of observations, in the order of a log that does not name them.
candidates: null
video: false
video_episodes: 1
audit: false
fqe: false
fqe_steps: null
data:
  path: null
out: null
plugin: null # A module to import, for an algorithm of your own.

hydra:
  help:
    header: |
      Judge a trained policy, in its simulator or from its data alone.

        python -m reform_pl.evaluate run=RUN_FOLDER episodes=100 video=true
        python -m reform_pl.evaluate run=RUN_FOLDER episodes=0 audit=true fqe=true

      run         a run folder, or a checkpoint file
      candidates  act with the best of this many samples under the critics; null is as the run did
      video       true, mp4 or gif
      audit       does the policy stay on the data's support?
      fqe         estimate its discounted return from the data
      data.path   where the run's data is now, if it has moved (audit and fqe only)
      out         a JSON file, with the video and the plot beside it; null is the run folder
