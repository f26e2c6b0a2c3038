"""Tools that every part of the package uses: errors, checks, random numbers and compilation."""
