"""Fitting mixtures to wide rows, where a component may hold fewer rows than features.

Such a component's scatter fits its own rows far better than any others. Ordinary passes then hardly
move a row, and trial splits always seem to gain. So here the number of components is chosen by the
exact evidence among k-means partitions, and each half of the rows is scored by the other half.
Start with ``search.py``.
"""
