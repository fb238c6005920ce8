# One run on several devices of one machine.
accelerator: auto
ranks: null # Every GPU, or two processes on a CPU.
threads: null
precision: fp32
cuda_graphs: true
