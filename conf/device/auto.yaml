accelerator: auto
ranks: 1
threads: null
precision: fp32
cuda_graphs: true
