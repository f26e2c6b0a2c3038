"""The numbers by which the CPU and the GPU judge whether a hafnian or permanent has its digits.

The *size* of such a value bounds or estimates its partial sums. `_backends/survey.py` has the
bounds, and `_matrices/sizes.py` the estimates.
"""

ROUNDING = 1e-15  # the error of a value, as a share of its size
ACCURACY = 1e-7  # the relative error that is accepted, a tenth of the one that is promised
WHOLE_LIMIT = 2.0**53  # double precision holds every whole number up to this
MAX_WHOLE_ROWS = 24  # one matrix of whole numbers with so many rows gets its exact value
LEAST_SIZE = 1e-290  # a size is held up to this, since it must not underflow to 0
# The sweep scales the rows to about 1. A value that is still below this may have underflowed.
LEAST_AMPLITUDE = 1e-150

# For an estimate, the vertices are scaled until each row's sum is within this factor of 1.
BALANCING_ROUNDS, BALANCED = 40, 1.5
POWER_STEPS = 4  # of the power method, which finds the largest singular value
# Random phases give a largest singular value of about this many times a row's norm. With this
# number the estimate is also right for the other extreme, a matrix of ones.
RANDOM_NORM = 1.8

# For Glynn's formula, a matrix is scaled until each column's squares add up to within this of 1.
SCALING_ROUNDS, SCALED = 30, 0.05
FACTOR_ROUNDING = 4e-16  # the error that each column adds to a term, as a share of it
# The estimated error takes the terms' roundings as independent. Equal terms round alike, so it is
# given this margin.
GLYNN_MARGIN = 100
