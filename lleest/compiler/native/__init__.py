"""From a scheduled graph to machine code, and the ways to call it."""
