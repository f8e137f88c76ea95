# The posterior of the number of components, under a Poisson prior on those after the first.
model:
  class_path: torchbayes.MixtureOfFiniteMixtures
  init_args:
    extra_components: {distribution: Poisson, rate: 2}
