"""A traced JAX function, made into a graph of scalars with tangents, and then into native code.

It knows nothing of SDEs. `lanes.Call` is the way in, and `traced.trace` reads a user's
function.
"""
