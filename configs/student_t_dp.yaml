# Heavy-tailed clusters of the penguins, and their number.
model:
  class_path: torchbayes.StudentTDPMixture
