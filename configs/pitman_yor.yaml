# A Pitman-Yor mixture, which expects many small clusters.
model:
  class_path: torchbayes.GibbsDPMixture
  init_args: {discount: 0.25}
