"""The simulation study in section 5 of the paper: python -m benchmarks.paper"""
