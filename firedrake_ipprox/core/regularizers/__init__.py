"""The nonsmooth term R: what users write, and its proximal map."""
