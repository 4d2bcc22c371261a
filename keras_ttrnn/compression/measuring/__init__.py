"""Run the original on the data: its outputs, and what an error in each kernel costs them."""
