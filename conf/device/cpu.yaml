accelerator: cpu
threads: null
