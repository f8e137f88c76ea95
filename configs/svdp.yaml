# Find the clusters and their number. Without DATA, the Palmer penguins are used.
model:
  class_path: torchbayes.SVDPMixture
  init_args:
    covariance: full
    alpha: 1.0
