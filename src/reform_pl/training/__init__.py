"""Running a training job: the Trainer and its callbacks, online fine-tuning, and benchmarks of speed."""
