# The approximate Dirichlet sampling process, on the small sample of Tanner and Wong (1987).
data: ../examples/data/linkage_small.csv
model:
  class_path: torchbayes.GeneticLinkage
  init_args:
    method: dirichlet
    epsilon: 0.2
