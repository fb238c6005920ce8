accelerator: cpu
ranks: 1
threads: null
precision: auto # TF32 on CUDA, and float32 elsewhere.
cuda_graphs: true
