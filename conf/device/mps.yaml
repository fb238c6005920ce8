accelerator: mps
threads: null
