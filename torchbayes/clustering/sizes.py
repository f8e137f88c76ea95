"""The sizes that mean the same in every step of the method."""

#: Points of up to this many numbers are low-dimensional: a person would plot them, their density
#: can be estimated well, and an exact search for neighbours is quick.
LOW_DIMENSIONS = 3
#: Fewer rows than this are outliers unless the user says otherwise, and their statistics would give
#: them away.
LEAST_ROWS = 3
#: Fewer points than this come together by chance,
CLUMP_POINTS = 5
#: and fewer than this are no island.
ISLAND_POINTS = 10
#: Fewer points than this have no neighbourhoods to compare, and are not halved.
FEWEST_POINTS = 8
#: The nearest points that stand for a point's surroundings.
NEAREST = 10
#: A step that only proposes or judges looks at so many points, which are in random order.
JUDGED_POINTS = 1500
#: A mean over the points is taken over so many. A silhouette's error is then about 0.01.
PROBES = 400
#: Distances, or other numbers for each row, that are held at a time.
CHUNK_CELLS = 2**20
