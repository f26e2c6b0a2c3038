"""The CPU back end, which carries out the tasks of `tasks/` in code compiled by numba.

`backend.py` hands each task to the file that its attribute `family` names. The largest family is
the *programs*, which are lists of steps that compute hafnians and draw photons. They use the
*sweep* of docs/sweep.md, which puts a shot's vertices in fixed pairs, and finds hafnians for all
subsets of those pairs, the larger from the smaller:

    programs.py     shares a batch out among the threads, and allocates their memory
    workspace.py    describes that memory, and defines the words that the other files use
    interpreter.py  takes shots through a program's steps
    pairing.py      decides whether equal pairs of vertices are counted
    plan.py         lays out a sweep in memory
    sweep.py        computes one cache-sized tile of a sweep, and holds the hot loop
    photons.py      has the steps that scale, place and draw single vertices

`_core/compiled/lanes.py` has the SIMD arithmetic, and `subsets.py` the operations on subsets, that
several families use.

A *task* describes a computation, and a *batch* holds the shots that it is run for. A *shot* has one
vertex of a graph for each photon. To *count* equal pairs is to tell subsets apart only by how many
of those pairs they hold, which shortens a sweep. A *tile* is a block of subsets that are worked on
together. A vertex is *scaled* to keep the hafnians in floating-point range, and is *placed* or
*drawn* when it is given its photon's mode.
"""
