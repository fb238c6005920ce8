# Jobs that differ only in seed, task and steps train together. See docs/sweeps.md.
_target_: hydra_plugins.reform_pl_launcher.StackedLauncher
size: 32 # The most runs in one stack.
workers: null # How many stacks train at a time on this machine. null is one for each GPU.
cluster: null # slurm or local submits each stack as a job, through submitit.
max_num_timeout: 10 # How often such a job may run out of time and be requeued.
submitit: # What each asks for. Add any other of submitit's parameters with a +.
  slurm_partition: null
  gpus_per_node: 1
  cpus_per_task: 16
  mem_gb: 32
  timeout_min: 720
