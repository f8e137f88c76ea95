# The posterior of the number of clusters.
model:
  class_path: torchbayes.GibbsDPMixture
  init_args:
    method: auto
