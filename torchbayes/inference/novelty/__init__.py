"""How unusual a row is: a score, its spread among rows that a fit did not see, and a p-value."""
