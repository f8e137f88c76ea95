# The maximum-likelihood baseline.
columns: body_mass_g
model:
  class_path: torchbayes.Gaussian
