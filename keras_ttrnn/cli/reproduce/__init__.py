"""`keras-ttrnn reproduce`: the experiments of the paper by Onu, Miller and Precup."""
