# Flipper lengths as Laplace clusters. The likelihood is an import path: yours may be any function.
columns: flipper_length_mm
model:
  class_path: torchbayes.NonConjugateDPMixture
  init_args:
    likelihood: torch.distributions.Laplace
    prior:
      loc: {distribution: Normal, loc: 200, scale: 20}
      scale: {distribution: LogNormal, loc: 1.5, scale: 0.5}
    # Labels move one at a time here, so the number of clusters changes slowly.
    warmup: 600
    thin: 5
