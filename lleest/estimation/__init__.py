"""Finding the optimum.

The likelihood and its derivatives are one compiled function. The searches around it run
on the host over many lanes at once, a lane being one start of one problem. So nothing else is
compiled, finished lanes leave the batch, and a long run can be interrupted.
"""
