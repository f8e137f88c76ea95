# A line that outliers do not move.
columns: flipper_length_mm
target: body_mass_g
model:
  class_path: torchbayes.StudentTRegression
