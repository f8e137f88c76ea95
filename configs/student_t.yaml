# One robust distribution, with an outlier score for each row.
columns: body_mass_g
model:
  class_path: torchbayes.StudentT
