accelerator: auto
threads: null
