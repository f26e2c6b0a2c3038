"""The numbers by which the CPU and the GPU judge whether a hafnian or permanent has its digits.

The *size* of such a value bounds or estimates its partial sums. `_backends/survey.py` has the
bounds, and `_matrices/sizes.py` the estimates.

Rounding errors are a share of the size, so a value that is far smaller has lost digits. The numbers
of rounds and steps below, and the limits at which they stop, are chosen: more would cost time, and
would refine what only has to be roughly right.
"""

# This is the error of a value, as a share of its size. It allows for a few roundings of a double.
ROUNDING = 1e-15
ACCURACY = 1e-7  # the relative error that is accepted, a tenth of the one that is promised
WHOLE_LIMIT = 2.0**53  # double precision holds every whole number up to this
# A single matrix of whole numbers with up to so many rows gets its exact value, even where floating
# point would round it. The limit is chosen, since exact arithmetic is much slower.
MAX_WHOLE_ROWS = 24
# A smaller size is raised to this, since a size that underflowed to 0 would vouch for any value.
LEAST_SIZE = 1e-290
# The sweep, the algorithm for dense hafnians, scales the rows to about 1. A value that is still
# below this chosen limit, about the root of the smallest double, may have underflowed.
LEAST_AMPLITUDE = 1e-150

# An estimate is a product with one factor for each row, and is far too high if the rows' scales are
# uneven. So the matrix's rows and columns are first scaled alike, in at most so many rounds, until
# each row's sum is within this factor of 1.
BALANCING_ROUNDS, BALANCED = 40, 1.5
POWER_STEPS = 4  # of the power method, which finds the largest singular value
# Random phases give a largest singular value of about this many times a row's norm. (The limit for
# large matrices is 2.) A matrix with a larger one has terms that add up in phase, so each row's
# factor in a permanent's estimate is raised by the ratio. With this number the estimate is also
# about right for the other extreme, a matrix of ones. For n rows, the estimate gives each row the
# factor √(0.39·n), where 0.39 is the slope of its bound on a row's sum of squares
# (`survey.row_bound`). The ratio is √n/1.8, which makes 0.35·n. The true permanent n! has about n/e
# = 0.37·n for each row.
RANDOM_NORM = 1.8

# For Glynn's formula for permanents (`permanent.py`), a matrix is scaled in at most so many rounds,
# until each column's squares add up to within this of 1.
SCALING_ROUNDS, SCALED = 30, 0.05
FACTOR_ROUNDING = 4e-16  # the error that each column adds to a term, as a share of it
# The estimated error takes the terms' roundings as independent. Equal terms round alike, so it is
# given this margin.
GLYNN_MARGIN = 100
