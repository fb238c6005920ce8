name: steer
_target_: reform_pl.agents.Steer
base: null # An ONNX or pt2 file, with the inputs observation and noise.
base_noise: null # The shape of one noise, if the file does not give it.
source: null # Of that noise: as the file's metadata says, or else gaussian.
noise_bound: null # With a bound, the noise is learned too.
chunk: auto # The base's own.
n_step: null
q_agg: mean
critics: 2
pessimism: 0.0
expectile: 0.9
candidates: 16
