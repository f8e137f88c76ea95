# Three clusters that outliers do not move.
model:
  class_path: torchbayes.StudentTMixture
  init_args:
    n_components: 3
