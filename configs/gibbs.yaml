# Three clusters, with credible intervals.
model:
  class_path: torchbayes.GibbsMixture
  init_args:
    n_components: 3
