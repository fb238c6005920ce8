# One run on several devices of one machine.
accelerator: auto
ranks: null # Every GPU, or two processes on a CPU.
threads: null
precision: auto # TF32 on CUDA, and float32 elsewhere.
cuda_graphs: true
