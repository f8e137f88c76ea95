"""Fitting mixtures to wide rows, where a component may hold fewer rows than features.

Such a component's scatter fits its own rows far better than any others. Ordinary passes then hardly
move a row, and trial splits always seem to gain. So here the first partition is chosen by its exact
evidence, and each half of the rows is then scored by the other half. All data sets and components
are worked on together. Start with ``search.py``.
"""
