"""JAX building blocks that know nothing about SDEs."""
