# Cut the rows, in their order, into states that last and recur.
model:
  class_path: torchbayes.StickyHMM
  init_args:
    max_states: 50
