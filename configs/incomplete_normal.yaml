# The twelve rows of Murray (1977), whose correlation has two modes.
data: ../examples/data/two_modes.csv
model:
  class_path: torchbayes.IncompleteNormal
  init_args:
    mean: 0
