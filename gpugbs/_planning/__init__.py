"""The planner, which decides how a run is done and whether it can be, before any shot is drawn.

A method only describes its shots: the distribution of their sizes, and the work and memory of a
size (`_methods/sizes.py`, which defines those words). From that, a run is planned in these steps:

1. `choice.py` takes the method that the user named, or the exact one with the least work.
2. `cost.py` estimates the work of the run's shots.
3. `device.py` opens the CPU or a GPU.
4. `needs.py` checks the run on that device. It uses `capacity.py` to refuse shots that are too
   large, `trial.py` to find how often a condition holds, and `caps.py` to suggest a smaller run.

`rehearsal.py` measures the time that a run will take. `advice.py` says how other methods would do,
and `approximate/` knows the particulars of the approximate ones.

Measured times are only told to the user. Every decision rests on modelled work and memory, and none
on a clock. With the same free memory, a busy machine therefore refuses just the runs that an idle
one does.

A *shot* is one sample. *Work* is a model of time, counted in complex multiply-adds, and a shot's
*size* is the number of photons or clicks in its hafnians. A *run* is all the shots that one call
asks for, and a *method* is an algorithm that draws them. A *condition*, such as a given total of
photons, rejects the shots that do not meet it, which are then tried again.
"""
