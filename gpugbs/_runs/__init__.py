"""Carry out a method's shots on a machine: check the run, predict its time and draw its batches."""
