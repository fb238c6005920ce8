accelerator: cuda
threads: null
