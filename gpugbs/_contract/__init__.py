"""What a method may ask of a back end. It knows neither numba nor CuPy."""
