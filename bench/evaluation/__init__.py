"""The parts of `make bench`. Each has `measure`, which returns JSON, and `render`."""
