"""The operations that the steps of a `Program` are made of. docs/sweep.md explains them.

A `Program` is the list of steps by which a *back end*, the CPU or a GPU, computes a shot's hafnian
or draws its photons. The *edges* are the entries of the hafnian's matrix. A hafnian sums the
products of the edges over all ways to match the vertices in twos. In a loop hafnian, a vertex may
also stay unmatched, with its *loop* as its weight.

A shot has a vertex for each photon, and they stand in fixed pairs, in which each is the other's
*partner*. A vertex's *scale* multiplies all its edges. A *sweep* is a pass through all subsets of
the pairs, from the smaller to the larger.

Each step names a vertex u. Below, lHaf is the loop hafnian (or the hafnian, if there are no loops),
S is any subset of the pairs other than u's, and "all" is the set of all those pairs. "S + u" is the
vertices of S together with u, and v is any one vertex. The *table* holds lHaf(S) for every S. In
ADD, sᵢ is the number of photons that mode i of m has so far.

A SWEEP from u is followed by a step on u's partner, which is the vertex that DRAW or READ names.
The partner is matched with some v, so the hafnian of all vertices is the sum over v of that edge
times the *cofactor* of v. The cofactors do not depend on the partner, so DRAW can try a vertex l in
every mode l at the cost of one short sum each. CLOSE takes the same sum for every S, which adds u's
pair to the table. TABULATE builds the table from nothing, by closing one pair after another.

With loops, those sums and the sweep's own have one more term, in which a vertex stays unmatched. It
needs the values E[S], which LOOP leaves for the next SWEEP and CLOSE. The table has two halves, for
the subsets without and with u's pair, and E borrows the second until CLOSE fills it.

ADD draws the first photon of a new pair, and serves only equal squeezing in all inputs of a
unitary. The state of n photons with a random one removed is then the state of n − 2 with a creation
operator applied to a random mode. That gives mode i the weight sᵢ + 1, without any hafnian.
"""

BALANCE = 0  # choose each vertex's scale so that a hafnian stays in floating-point range
START = 1  # collect the edges between the vertices placed so far
ADD = 2  # put photon u in mode i with probability (sᵢ + 1)/(m + Σs)
LOOP = 3  # tabulate E[S] = lHaf(S + u), in the half of the table that holds u's pair
SWEEP = 4  # find the cofactors lHaf(all + u − v)
DRAW = 5  # put photon u in mode l with weight |lHaf(all + l + u's partner)|²
CLOSE = 6  # tabulate lHaf(S + u + u's partner)
READ = 7  # report the (loop) hafnian of all vertices, of which u is the last
TABULATE = 8  # make the table for the sweeps that follow. A back end may pair the vertices anew.

# The values of `Step.storage`. A sweep can be stored if its cofactors will be needed again, to be
# summed with the edges of another vertex, as when CLOSE follows DRAW: KEEP stores it, REUSE reads
# the stored one, and FRESH does neither. These are only hints, and a back end may compute the sweep
# again. For TABULATE, REUSE says that the earlier steps have already left the table that is needed.
FRESH, KEEP, REUSE = 0, 1, 2
