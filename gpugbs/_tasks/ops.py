"""The operations that a program's steps are made of. docs/sweep.md explains them."""

BALANCE = 0  # choose each vertex's scale so that a hafnian stays in floating-point range
START = 1  # collect the edges between the vertices placed so far
ADD = 2  # put photon u in mode i with probability (sᵢ + 1)/(m + Σs)
LOOP = 3  # tabulate E[S] = lHaf(S + u), in the half of the table that holds u's pair
SWEEP = 4  # find the cofactors lHaf(all + u − v)
DRAW = 5  # put photon u in mode l with weight |lHaf(all + l + u's partner)|²
CLOSE = 6  # tabulate lHaf(S + u + u's partner)
READ = 7  # report the (loop) hafnian of all vertices, of which u is the last
TABULATE = 8  # make the table for the sweeps that follow. A back end may pair the vertices anew.

# A sweep that is repeated with another last vertex can be stored instead. Back ends may recompute.
# For TABULATE, REUSE says that the steps before have left the table.
FRESH, KEEP, REUSE = 0, 1, 2
