# Rows whose Jeffreys posterior is improper, under a weak proper prior.
data: ../examples/data/collinear.csv
model:
  class_path: torchbayes.IncompleteNormal
  init_args:
    mean: 0
    prior:
      class_path: torchbayes.NormalWishart
      init_args: {mean: [0, 0], kappa: 0.01, df: 3, scale: 0.1}
