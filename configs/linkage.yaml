# The genetic linkage counts of Rao (1973), with exact draws.
data: ../examples/data/linkage.csv
model:
  class_path: torchbayes.GeneticLinkage
