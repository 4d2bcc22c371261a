"""The loop over time in generated C or CUDA.

`scan.py` plans and compiles it, with `targets/c/` or `targets/cuda/`. `bridge.py` says how a back
end calls the result, and `on_tensorflow.py`, `on_jax.py` and `on_torch.py` do so.
"""
