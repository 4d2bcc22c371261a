"""A loop over a batch on an NVIDIA GPU, forwards and backwards, with one sequence in each block.

A dense recurrent matrix does not fit in one multiprocessor, so cuDNN must bring the whole GPU
together at every step. A train does fit, and so needs nothing but a block's own barriers.
"""
