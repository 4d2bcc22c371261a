"""A loop and its gradient as CUDA kernels, in which one thread block runs one sequence.

A dense recurrent matrix does not fit in one multiprocessor, so cuDNN must synchronize the whole GPU
at every step. A tensor train does fit, so a block needs only its own barriers.

From a graph to a launch: `schedule.py` says what each kernel reads and writes, and orders the nodes
of a step. `tiles.py` shares each product among the warps, and `memory.py` lays out shared memory.
`writing.py` writes the source. `launching.py` launches it and tests each new build, and `driver.py`
makes the calls to NVRTC and the driver.
"""
