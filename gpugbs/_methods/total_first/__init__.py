"""What methods share if they draw a shot's total first, and then place its photons."""
